// The table loop: each sample looks up its event's record. Samples take turns, which hides latency.
#pragma once
#include "cpu/table_by_fours.h"
#include "common/step.h"

template <int BYTES> struct CellOf { typedef u16 Type; typedef u32 Pair; };
template <> struct CellOf<4> { typedef u32 Type; typedef u64 Pair; };
typedef CellOf<sizeof(Word)>::Type Cell;

// A component's two bounds lie side by side, so a monotone event moves both with one instruction.
struct Bounds {
    typedef CellOf<sizeof(Word)>::Pair Pair;
    typedef VectorOf<Cell, 16>::Type Value;
    typedef VectorOf<Pair, 16>::Type Pairs;
    Cell* cells;
    operator Value() const { return (Value)Pairs{load<Pair>(cells)}; }
    void operator=(Value value) const { store(cells, ((Pairs)value)[0]); }
    // The record holds a constant twice over where cells are 16 bits.
    static Value constant(u32 field) { return (Value)VectorOf<u32, 16>::Type{field, sizeof(Cell) == 4 ? field : 0}; }
};

struct Box {
    typedef u32 Value;
    typedef Bounds Both;
    Cell* cells;
    Cell& at(int side, u64 component) const { return cells[2 * component + side]; }
    Bounds both(u64 component) const { return {cells + 2 * component}; }
};

struct Loop {
    static constexpr bool STAYS = true;  // whether its cells last from one call to the next
    static constexpr int SIZE = 2 * (COMPONENTS + 1);
    static constexpr int MOST_SORTED = 16;  // patterns; with more, a pass for each costs more than a missed branch

    const u32* records;
    const Word* tables;
    const double* numbers;
    Cell* cells;
    ByFours<> by_fours;

    Loop(const u32* data, const Word* tables, const double* numbers, void* scratch)
        : records(data), tables(tables), numbers(numbers), cells((Cell*)scratch), by_fours(data) {}

    Cell& at(int side, int component, int lane) { return Box{cells + lane * SIZE}.at(side, component); }

    bool any(int component) {
        for (int lane = 0; lane < GROUP; ++lane)
            if (at(1, component, lane)) return true;
        return false;
    }

    void fill(int side, int component, Word value) {
        for (int lane = 0; lane < GROUP; ++lane) at(side, component, lane) = value;
    }

    void read(int side, int component, const Word* from) {
        for (int lane = 0; lane < GROUP; ++lane) at(side, component, lane) = from[lane];
    }

    void write(int side, int component, Word* to) {
        for (int lane = 0; lane < GROUP; ++lane) to[lane] = (Word)at(side, component, lane);
    }

    __attribute__((noinline)) void run(const Chunk chunk) {
        using namespace envelopes;
        const auto rows = chunk.rows;
        const int steps = chunk.steps, live = chunk.live, gaps = chunk.has_gaps;
        for (int lane = 0; lane < live; ++lane) at(0, COMPONENTS, lane) = at(1, COMPONENTS, lane) = OUTSIDE_LEVEL;
        if (SUITS_FOURS && !gaps) return by_fours.run((u32*)cells, rows, steps, live);
        // For all the compiler knows, a store could change the members.
        const struct { const u32* records; const Word* tables; const double* numbers; Cell* cells; } loop = {records, tables, numbers, cells};
        for (i64 step = 0; step < steps; ++step) {
            const Event* row = rows[step];
            const auto record = [&](u64 lane) { return loop.records + (u64)row[lane] * STRIDE; };
            const auto advance = [&](auto pattern, u64 lane) {
                const Coin coin = {chunk.coins[COINS * step][lane], chunk.time + step, chunk.indices[lane], chunk.seed};
                apply<pattern.number>(Box{loop.cells + lane * SIZE}, record(lane), loop.records, Inputs<Coin>{loop.tables, loop.numbers, coin});
            };
            if constexpr (PLAIN && REACTIONS > 0) {
                // In a large network most events find nothing to do. A gate, which follows the records, tells most of those.
                u64 passed = 0;
                for (i64 lane = live - 1; lane >= 0; --lane) {
                    const bool has_event = row[lane] != NO_EVENT;
                    const u32* gate = loop.records + RECORDS + 3 * (u64)(has_event ? row[lane] : 0);
                    passed = 2 * passed + (has_event & (Box{loop.cells + lane * SIZE}.at(1, gate[0]) - gate[1] <= gate[2]));
                }
                for (u64 rest = passed; rest; rest &= rest - 1) {
                    const u64 lane = __builtin_ctzll(rest);
                    dispatch(*record(lane), [&](auto pattern) { advance(pattern, lane); });
                    react(Box{loop.cells + lane * SIZE}, row[lane], loop.records, Inputs<Coin>{loop.tables, loop.numbers, NO_COIN});
                }
            } else if (PATTERNS == 1 && !gaps) {
                // Spare lanes hold valid states, so it is safe to run on to a multiple of eight.
                for (i64 lane = 0; lane < live; lane += 8) {
                    UNROLL(8)
                    for (int k = 0; k < 8; ++k) advance(Constant<0>(), lane + k);
                }
            } else if constexpr (PATTERNS <= MOST_SORTED) {
                // Sorting the samples by pattern costs less than a branch that is mispredicted for each.
                alignas(VECTOR_BYTES) u8 patterns[GROUP];
                store(patterns, ~U8s{});
                for (i64 lane = 0; lane < live; ++lane)
                    if (!UNLIKELY(row[lane] == NO_EVENT)) patterns[lane] = *record(lane);
                for (int number = 0; number < PATTERNS; ++number)
                    dispatch(number, [&](auto pattern) {
                        for (u64 rest = zero_bytes(load<U8s>(patterns) ^ (u8)number); rest; rest &= rest - 1)
                            advance(pattern, __builtin_ctzll(rest));
                    });
            } else {
                for (i64 lane = 0; lane < live; ++lane)
                    if (row[lane] != NO_EVENT) dispatch(*record(lane), [&](auto pattern) { advance(pattern, lane); });
            }
            for (i64 lane = 0; REACTIONS && !PLAIN && lane < live; ++lane)
                if (row[lane] != NO_EVENT) react(Box{loop.cells + lane * SIZE}, row[lane], loop.records, Inputs<Coin>{loop.tables, loop.numbers, NO_COIN});
        }
    }
};
