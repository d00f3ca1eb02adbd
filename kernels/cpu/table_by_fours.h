// The table loop's fast path, for a small model of one monotone pattern. Byte shuffles look up a whole group's
// records at once, and the pattern then runs on the bounds of four samples in one vector.
#pragma once
#include "cpu/draw_vector.h"
#include "generated/table.h"

constexpr bool SUITS_FOURS = CAN_SHUFFLE && sizeof(Word) == 1 && EVENTS <= 128 && COMPONENTS < 256
    && envelopes::PATTERNS == 1 && envelopes::PAIRED && envelopes::FIELDS < envelopes::STRIDE;

// Four samples' values of one field. They are read from a row of bytes, and there is a row for each field.
struct FourValues {
    u64 of[4];
    u32 bytes;
};

struct FourRecords {
    const u8* rows;
    __attribute__((always_inline)) FourValues operator[](int field) const {
        const u8* row = rows + field * GROUP;
        return {{row[0], row[1], row[2], row[3]}, load<u32>(row)};
    }
};

// Each byte twice, as 16 bits.
constexpr int widened(int k) { return k % 2 ? 15 : k / 4; }

// A pair of bounds is two 16-bit cells.
struct FourBounds {
    typedef VectorOf<u16, 16>::Type Value;
    typedef VectorOf<u32, 16>::Type Pairs;
    u32* at[4];
    __attribute__((always_inline)) operator Value() const { return (Value)Pairs{*at[0], *at[1], *at[2], *at[3]}; }
    __attribute__((always_inline)) void operator=(Value value) const {
        UNROLL(4)
        for (int k = 0; k < 4; ++k) *at[k] = ((Pairs)value)[k];
    }
    __attribute__((always_inline)) static Value constant(FourValues field) {
        const auto bytes = (VectorOf<u8, 16>::Type)Pairs{field.bytes};
        return (Value)permute<widened>(bytes, bytes);
    }
};

struct FourBoxes {
    static constexpr int PAIRS = COMPONENTS + 1;
    typedef FourBounds Both;
    u32* pairs;
    __attribute__((always_inline)) FourBounds both(FourValues component) const {
        const auto at = [&](int k) { return pairs + k * PAIRS + component.of[k]; };
        return {{at(0), at(1), at(2), at(3)}};
    }
};

// A template, so that it is not compiled for models that it does not suit.
template <class Four = FourBoxes> struct ByFours {
    static constexpr int FIELDS = SUITS_FOURS ? envelopes::FIELDS : 0;
    ByteTable<EVENTS> columns[FIELDS + 1];

    explicit ByFours(const u32* records) {
        for (int k = 0; k < FIELDS; ++k) {
            u8 column[128] = {};
            for (int event = 0; event < least(EVENTS, 128); ++event) column[event] = records[event * envelopes::STRIDE + 1 + k];
            columns[k].set(column);
        }
    }

    // Spare lanes hold valid states, so it is safe to run on to a multiple of four.
    void run(u32* pairs, const Event (*rows)[GROUP], int steps, int live) const {
        if constexpr (SUITS_FOURS && sizeof(Four)) {
            alignas(VECTOR_BYTES) u8 fields[CHUNK][FIELDS + 1][GROUP];
            for (int step = 0; step < steps; ++step) {
                const U8s events = load<U8s>(rows[step]);
                UNROLL(8)
                for (int k = 0; k < FIELDS; ++k) store(fields[step][k], columns[k][events]);
            }
            for (int step = 0; step < steps; ++step) {
                UNROLL(1)  // unrolled, GCC reads every field ahead and spills them
                for (i64 lane = 0; lane < live; lane += 4)
                    envelopes::pattern0(Four{pairs + lane * Four::PAIRS}, FourRecords{*fields[step] + lane}, 0);
            }
        }
    }
};
