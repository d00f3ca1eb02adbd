// The table loop for events of several patterns, on vectors. Each sample copies the few components that its event
// uses into `roles`, every pattern runs on those under its mask, and they are copied back. Events that use many
// components run on the boxes themselves, each under its mask. gpupsi/_codegen/mixed.py writes both steps.
#pragma once
#include "cpu/draw_vector.h"
#include "cpu/lane_ops.h"
#include "generated/mixed.h"

template <int BYTES> struct PairOf { typedef u16 Type; };
template <> struct PairOf<2> { typedef u32 Type; };
template <> struct PairOf<4> { typedef u64 Type; };
typedef PairOf<sizeof(Word)>::Type Pair;

// Two words for each lane. Where samples move them one by one, they lie side by side, to go in one move.
struct Woven {
    typedef VectorOf<Pair>::Type Pairs;
    static constexpr int BITS = 8 * sizeof(Word);
    static constexpr Pair FIRST = (Word)~0u, SECOND = FIRST << BITS;
    Lanes halves[2];

    static constexpr int offset(int lane, int side = 0) {
        const int start = lane / LANES * sizeof(Woven), at = lane % LANES;
        if (!ROLES) return start + side * VECTOR_BYTES + at * sizeof(Word);
        return start + at % 2 * VECTOR_BYTES + at / 2 * sizeof(Pair) + side * sizeof(Word);
    }

    // From that layout to a vector for each side, or back.
    MEMBER Woven turned() const {
        const Pairs a = (Pairs)halves[0], b = (Pairs)halves[1];
        return ROLES ? Woven{{(Lanes)((a & FIRST) | b << BITS), (Lanes)(a >> BITS | (b & SECOND))}} : *this;
    }

    // Where there is nothing to turn, a copy of many rows would only be spilt.
    MEMBER decltype(auto) opened() {
        if constexpr (ROLES > 0) return turned();
        else return *this;
    }

    MEMBER void set(int side, Lanes value) {
        Woven sides = turned();
        sides.halves[side] = value, *this = sides.turned();
    }
};

struct Loop {
    static constexpr bool STAYS = false;  // whether its cells last from one call to the next
    static constexpr int PARTS = GROUP / LANES;
    typedef Woven Row[PARTS];

    // Roles that an event does not use, and all those of no event, are played by a spare row after the last.
    struct Record {
        u32 rows[ROLES + !ROLES];  // where each role's component begins, in bytes
        Pair fields[FIELD_PAIRS];  // the event's kind, and the constants that its pattern does not share
    };

    Lanes constants[CONSTANTS + 1];
    const Record* records;
    const Word* tables;
    const double* numbers;
    Row* boxes;

    Loop(const u32* data, const Word* tables, const double* numbers, void* scratch)
        : records((const Record*)(data + CONSTANTS)), tables(tables), numbers(numbers),
          boxes((Row*)((u8*)scratch + -(u64)scratch % VECTOR_BYTES)) {
        static_assert(sizeof(Record) == 4 * RECORD_WORDS && CONSTANTS % 2 == 0, "as the host lays them out");
        for (int k = 0; k < CONSTANTS; ++k) constants[k] = splat<Lanes>(data[k]);
    }

    Word& at(int side, int component, int lane) { return *(Word*)((u8*)boxes[component] + Woven::offset(lane, side)); }

    bool any(int) const { return true; }  // asked only of a line's cells, and this loop has none

    void fill(int side, int component, Word value) {
        for (Woven& part : boxes[component]) part.set(side, splat<Lanes>(value));
    }

    void read(int side, int component, const Word* from) {
        for (int part = 0; part < PARTS; ++part) boxes[component][part].set(side, load<Lanes>(from + part * LANES));
    }

    void write(int side, int component, Word* to) {
        for (int part = 0; part < PARTS; ++part) store<Lanes>(to + part * LANES, boxes[component][part].turned().halves[side]);
    }

    // Calls each(record, offset) for the live samples. Spare lanes hold valid states, so it runs on to a multiple of eight.
    template <class Each> INLINE void for_lanes(const Record* records, const Event* events, int live, Each each) {
        UNROLL(1)
        for (int first = 0; first < live; first += 8) {
            const i64 start = Woven::offset(first);
            UNROLL(8)
            for (int k = 0; k < 8; ++k) each(records[events[first + k]], start + Woven::offset(k));
        }
    }

    __attribute__((noinline)) void run(const Chunk chunk) {
        Row roles[ROLES + !ROLES] = {}, fields[FIELD_PAIRS] = {};
        u8* const cells = (u8*)boxes;
        for (int step = 0; step < chunk.steps; ++step) {
            alignas(VECTOR_BYTES) Event events[GROUP];
            for (int lane = 0; lane < GROUP; ++lane) events[lane] = least<Event>(chunk.rows[step][lane], EVENTS);
            if constexpr (ROLES > 0)
                for_lanes(records, events, chunk.live, [&](const Record& record, i64 at) {
                    UNROLL(8)
                    for (int k = 0; k < ROLES; ++k) store((u8*)roles[k] + at, scalar(load<Pair>(cells + at + record.rows[k])));
                    UNROLL(8)
                    for (int k = 0; k < FIELD_PAIRS; ++k) store((u8*)fields[k] + at, scalar(record.fields[k]));
                });
            for (int part = 0, first = 0; first < chunk.live; ++part, first += LANES) {
                const LaneCoins coins = {chunk.coins[COINS * step] + first, chunk.time + step, chunk.indices + first, chunk.seed};
                Lanes kind = fields[0][part].turned().halves[0];
                if constexpr (!ROLES) kind = __builtin_convertvector(load<VectorOf<u8, LANES>::Type>(events + first), Lanes);
                step_roles(kind, part, roles, fields, constants, Inputs<LaneCoins>{tables, numbers, coins});
                step_boxes(kind, part, boxes, constants, Inputs<LaneCoins>{tables, numbers, coins});
            }
            // A sample whose event ran on the boxes has only spare roles, so nothing is undone.
            if constexpr (ROLES > 0)
                for_lanes(records, events, chunk.live, [&](const Record& record, i64 at) {
                    u32 rows[ROLES + !ROLES];
                    UNROLL(8)
                    for (int k = 0; k < ROLES; ++k) rows[k] = record.rows[k];
                    UNROLL(8)
                    for (int k = 0; k < ROLES; ++k) store(cells + at + rows[k], scalar(load<Pair>((u8*)roles[k] + at)));
                });
        }
    }
};
