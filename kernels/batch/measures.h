// Measures over boxes, by interval arithmetic, as in gpupsi/_model/intervals.py.
// They arrive as postfix code, so a new measure needs no compiler and a user's text never meets one.
#pragma once
#include "batch/boxes.h"

enum Op { NUMBER, QUEUE, NEG, ABS, NOT, ADD, SUB, MUL, DIV, FLOORDIV, MOD, MIN, MAX, LT, LE, GT, GE, EQ, NE, AND, OR, STORE };

constexpr double MAGNITUDE = 1e150;

// A CPU runs each instruction over a tile of samples, which vectorises; a GPU thread has one sample.
#ifdef __CUDACC__
constexpr int TILE = 1;
#else
constexpr int TILE = 64;  // hides the dispatch, and a stack of tiles stays in the first cache
#endif

struct Range {
    double low, high;
};

INLINE bool is_nan(Range x) { return x.low != x.low; }
INLINE bool surely(Range x) { return (x.low > 0) | (x.high < 0); }
INLINE bool maybe(Range x) { return (x.low != 0) | (x.high != 0); }
INLINE Range truth(bool is_sure, bool is_possible) { return {is_sure ? 1.0 : 0.0, is_possible ? 1.0 : 0.0}; }
INLINE Range hull(double a, double b, double c, double d) {
    return {least(least(a, b), least(c, d)), most(most(a, b), most(c, d))};
}

INLINE double round_down(double x) {
    if (!(x > -4503599627370496.0 && x < 4503599627370496.0)) return x;  // whole already, from 2^52 on
    const double whole = (double)(i64)x;
    return whole > x ? whole - 1 : whole;
}

template <int OP> INLINE Range combine(Range x, Range y) {
    const double a = x.low, b = x.high, c = y.low, d = y.high;
    if constexpr (OP == NEG) return {-b, -a};
    else if constexpr (OP == ABS) return {most(most(a, -b), 0.0), most(-a, b)};
    else if constexpr (OP == NOT) return truth(!maybe(x), !surely(x));
    else if constexpr (OP == ADD) return {a + c, b + d};
    else if constexpr (OP == SUB) return {a - d, b - c};
    else if constexpr (OP == MUL) return hull(a * c, a * d, b * c, b * d);
    else if constexpr (OP == DIV) return hull(a / c, a / d, b / c, b / d);
    else if constexpr (OP == FLOORDIV) {
        const Range quotient = combine<DIV>(x, y);
        return {round_down(quotient.low), round_down(quotient.high)};
    } else if constexpr (OP == MOD) {
        const Range periods = combine<FLOORDIV>(x, y), all = {least(c, 0.0), most(d, 0.0)};
        if (periods.low != periods.high || c != d) return all;
        return {least(most(a - c * periods.low, all.low), all.high), least(most(b - c * periods.low, all.low), all.high)};
    }
    else if constexpr (OP == MIN) return {least(a, c), least(b, d)};
    else if constexpr (OP == MAX) return {most(a, c), most(b, d)};
    else if constexpr (OP == LT) return truth(b < c, a < d);
    else if constexpr (OP == LE) return truth(b <= c, a <= d);
    else if constexpr (OP == GT) return truth(a > d, b > c);
    else if constexpr (OP == GE) return truth(a >= d, b >= c);
    else if constexpr (OP == EQ) return truth((b <= c) & (a >= d), (a <= d) & (b >= c));
    else if constexpr (OP == NE) return truth((b < c) | (a > d), (a < d) | (b > c));
    else if constexpr (OP == AND) return truth(surely(x) & surely(y), maybe(x) & maybe(y));
    else return truth(surely(x) | surely(y), maybe(x) | maybe(y));
}

struct Tile {
    double low[TILE], high[TILE];
};

// NaN stands for "may divide by zero or overflow" and spreads to whatever depends on it.
template <int OP> INLINE void combine_tiles(Tile* __restrict__ left, const Tile* __restrict__ right) {
    for (int k = 0; k < TILE; ++k) {
        const Range x = {left->low[k], left->high[k]}, y = OP <= NOT ? x : Range{right->low[k], right->high[k]};
        const Range z = combine<OP>(x, y);
        bool bad = is_nan(x) | (is_nan(y) & (OP == AND ? maybe(x) : OP == OR ? !surely(x) : true));
        if (OP >= ADD && OP <= MOD) bad |= !((z.low > -MAGNITUDE) & (z.high < MAGNITUDE));
        if (OP >= DIV && OP <= MOD) bad |= !surely(y);
        left->low[k] = bad ? not_a_number() : z.low;
        left->high[k] = bad ? not_a_number() : z.high;
    }
}

template <int OP = NEG> INLINE Tile* operate(int op, Tile* top) {
    if constexpr (OP < STORE) {
        if (op != OP) return operate<OP + 1>(op, top);
        Tile* left = OP <= NOT ? top : top - 1;
        combine_tiles<OP>(left, left + 1);
        return left;
    } else return top;
}

// Writes the bounds of each measure to values[lower or upper][measure][slot]. If `listing`, also lists
// the slots where a measure is not settled. `code` holds pairs of an Op and its value, and never stacks more than STACK.
KERNEL evaluate(const Word* boxes, i64 width, const u32* slots, i64 listed, i64 count, i64 components, i64 intervals,
                const double* code, i64 length, i64 measures, double* values,
                i64 listing, u32* pending, u64* pending_count) {
    FOR_EACH(tile, (count + TILE - 1) / TILE) {
        const i64 base = tile * TILE;
        const int live = (int)least<i64>(count - base, TILE);
        const bool whole = !listed && live == TILE;
        Tile stack[STACK + 1], *top = stack;
        i64 slot[TILE], open[TILE] = {}, undefined[TILE] = {};
        for (int k = 0; k < TILE; ++k) slot[k] = slot_of(slots, listed, base + least(k, live - 1));

        for (i64 at = 0; at < length; ++at) {
            const int op = (int)code[2 * at];
            const double value = code[2 * at + 1];
            if (op == NUMBER) {
                ++top;
                for (int k = 0; k < TILE; ++k) top->low[k] = top->high[k] = value;
            } else if (op == QUEUE) {
                const Word *__restrict__ low = boxes + (i64)value * width, *__restrict__ high = low + components * width;
                Tile* __restrict__ next = ++top;
                if (whole) for (int k = 0; k < TILE; ++k) next->low[k] = (int)low[base + k], next->high[k] = (int)high[base + k];
                else for (int k = 0; k < TILE; ++k) next->low[k] = (int)low[slot[k]], next->high[k] = (int)high[slot[k]];
            } else if (op == STORE) {
                double *__restrict__ low = values + (i64)value * width, *__restrict__ high = low + measures * width;
                if (whole) for (int k = 0; k < TILE; ++k) low[base + k] = top->low[k], high[base + k] = top->high[k];
                else for (int k = 0; k < live; ++k) low[slot[k]] = top->low[k], high[slot[k]] = top->high[k];
                for (int k = 0; listing && k < TILE; ++k)
                    open[k] |= top->low[k] < top->high[k], undefined[k] |= top->low[k] != top->low[k];
                --top;
            } else top = operate(op, top);
        }
        // An undefined value is final, and an error, only once the box is one state.
        for (int k = 0; listing && k < live; ++k) {
            if (UNLIKELY(undefined[k])) open[k] = !is_point(boxes + slot[k], width, components, intervals);
            note_pending(open[k], slot[k], pending, pending_count);
        }
    }
}
