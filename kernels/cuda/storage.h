// Where a thread keeps its box while it runs: in registers, in shared memory, or where it is in the batch.
// Each kind of storage has `step`, `refill` and `look`, and can be filled from and emptied into the batch.
#pragma once
#include "common/draw.h"
#include "common/watch.h"
#include "cuda/word_ops.h"
#include "generated/steps.h"

constexpr int RECORD_WORDS = (envelopes::RECORDS + 3) / 4 * 4;

struct __align__(16) Four {
    u32 of[4];
};

#if IN_REGISTERS

struct Storage {
    struct Record { Four fields[envelopes::FOURS + !envelopes::FOURS]; };

    Model model;
    u32 words[2][envelopes::WORDS], constants[envelopes::CONSTANTS + 1];

    MEMBER Storage(Model model, u32*, Word*, i64) : model(model) {
        UNROLL(64)
        for (int k = 0; k < envelopes::CONSTANTS; ++k) constants[k] = model.records[4 * envelopes::FOURS * EVENTS + k];
    }

    template <class Read> MEMBER void enter(Read read) {
        UNROLL(16)
        for (int word = 0; word < envelopes::WORDS; ++word) words[0][word] = words[1][word] = 0;
        envelopes::for_components([&](int c, int word, int shift) {
            words[0][word] |= PLAIN ? 0 : (u32)read(0, c) << shift, words[1][word] |= (u32)read(1, c) << shift;
        });
    }

    template <class Write> MEMBER void leave(Write write) const {
        envelopes::for_components([&](int c, int word, int shift) {
            write(0, c, (Word)(words[PLAIN][word] >> shift)), write(1, c, (Word)(words[1][word] >> shift));
        });
    }

    MEMBER void refill() {}

    MEMBER void step(u32 event, Coin) { step_at(event * sizeof(Four)); }

    MEMBER void step_at(u32 offset) {
        Record record;
        UNROLL(16)
        for (int k = 0; k < envelopes::FOURS; ++k) record.fields[k] = ((const Four*)((const u8*)model.records + offset))[k * EVENTS];
        envelopes::step(words, record, constants);
    }

    MEMBER u32 look() {
        Word box[2][COMPONENTS];
        leave([&](int side, int c, Word value) { box[side][c] = value; });
        const u32 passed = watch(model.watched, [&](int side, i64 c) -> Word& { return box[side][c]; });
        if (!PLAIN) enter([&](int side, int c) { return box[side][c]; });
        return passed;
    }
};

#else

template <int BITS> struct Unsigned { typedef u32 Type; };
template <> struct Unsigned<8> { typedef u8 Type; };
template <> struct Unsigned<16> { typedef u16 Type; };

// A component's bounds lie side by side in a cell. A thread's cells are all in one bank, whichever component its
// event touches; narrow cells share their words with the same lane of other warps.
struct SharedBox {
    typedef u32 Value;
    typedef Unsigned<BOUND_BITS>::Type Bound;
    typedef Unsigned<2 * BOUND_BITS>::Type Both;
    static constexpr u32 CELL_BYTES = (2 - PLAIN) * sizeof(Bound), PART = CELL_BYTES < 4 ? CELL_BYTES : 4;
    static constexpr u32 PITCH = (BLOCK * PART + 127) / 128 * 128;
    static constexpr u32 ONES = 1 + (1u << BOUND_BITS % 32), SPARE = ONES << (BOUND_BITS - 1);
    u32 start;  // an address in shared memory

    MEMBER SharedBox(u32* unused, Word*, i64) {
        const u32 warp = threadIdx.x / 32, sharers = 4 / PART;
        start = opaque((u32)__cvta_generic_to_shared(unused) + 4 * (warp / sharers * 32 + threadIdx.x % 32) + warp % sharers * PART);
    }

    MEMBER u8* cell(u32 number) const { return (u8*)__cvta_shared_to_generic(opaque(number * PITCH + start)); }

    MEMBER Bound& at(int side, u32 component) const {
        if constexpr (CELL_BYTES == 8) return *(Bound*)cell(2 * component + side);
        else return ((Bound*)cell(component))[PLAIN ? 0 : side];
    }

    MEMBER void refill() const {
        if constexpr (!PLAIN && CELL_BYTES <= 4) *(Both*)cell(COMPONENTS) = OUTSIDE_LEVEL * ONES;
        else at(0, COMPONENTS) = at(1, COMPONENTS) = OUTSIDE_LEVEL;
    }

    // Both bounds in one word. Each has its top bit to spare, which a comparison carries into.
    MEMBER void move(u32 source, u32 target, u32 least, u32 capacity) const {
        Both &from = *(Both*)cell(source), &to = *(Both*)cell(target);
        const u32 has = opaque(from), holds = opaque(to), leaves = opaque((has + SPARE - least) & SPARE);
        const u32 enters = opaque(leaves & ~(holds + SPARE - capacity));
        from = (Both)opaque(has - (leaves >> (BOUND_BITS - 1))), to = (Both)opaque(holds + (enters >> (BOUND_BITS - 1)));
    }
};

struct GlobalBox {
    typedef u32 Value;
    Word* cells;
    i64 width;
    Word* outside = nullptr;

    MEMBER GlobalBox(u32*, Word* cells, i64 width) : cells(cells), width(width) {}
    MEMBER void refill() const { outside[0] = outside[1] = OUTSIDE_LEVEL; }
    MEMBER Word& at(int side, u32 component) const {
        return component == COMPONENTS ? outside[side] : cells[(side * COMPONENTS + component) * width];
    }
};

template <bool IS_SHARED> struct BoxIn { typedef SharedBox Type; };
template <> struct BoxIn<false> { typedef GlobalBox Type; };

template <class Box = BoxIn<SHARED_BOXES>::Type> struct InMemory {
    Model model;
    Box box;
    Word outside[2];

    MEMBER InMemory(Model model, u32* shared, Word* cells, i64 width) : model(model), box(shared, cells, width) {
        if constexpr (!SHARED_BOXES && sizeof(Box)) box.outside = outside;
    }

    template <class Read> MEMBER void enter(Read read) {
        UNROLL(2)
        for (int c = 0; c < COMPONENTS; ++c)
            for (int side = PLAIN; side < 2; ++side) box.at(side, c) = read(side, c);
    }

    template <class Write> MEMBER void leave(Write write) const {
        UNROLL(2)
        for (int c = 0; c < COMPONENTS; ++c) write(0, c, (Word)box.at(PLAIN, c)), write(1, c, (Word)box.at(1, c));
    }

    MEMBER void refill() { box.refill(); }
    MEMBER void step(u32 event, Coin coin) { step_box(box, event, model.records, Inputs<Coin>{model.tables, model.numbers, coin}); }
    MEMBER u32 look() { return watch(model.watched, [&](int side, i64 c) -> auto& { return box.at(side, (u32)c); }); }
};
typedef InMemory<> Storage;

#endif
