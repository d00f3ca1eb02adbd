// The lanes loop: a sample in each vector lane, and every event applied under its mask.
// gpupsi/_codegen/lanes.py writes step_lanes.
#pragma once
#include "cpu/draw_vector.h"
#include "generated/lanes.h"

static_assert(sizeof(Event) == 1, "the lanes loop compares events as bytes");

struct Loop {
    static constexpr bool STAYS = false;  // whether its cells last from one call to the next
    typedef Lanes V;
    static constexpr int PARTS = GROUP / LANES;

    V boxes[PARTS][2][COMPONENTS];
    V constants[CONSTANTS + 1];
    ByteTable<EVENTS> fields[FIELDS + 1];
    const Word* tables;
    const double* numbers;

    Loop(const u32* data, const Word* tables, const double* numbers, void*) : tables(tables), numbers(numbers) {
        for (int k = 0; k < CONSTANTS; ++k) constants[k] = splat<V>(data[k]);
        for (int k = 0; k < FIELDS; ++k) fields[k].set(data + CONSTANTS + 128 * k);
    }

    Word& at(int side, int component, u32 lane) { return ((Word*)&boxes[lane / LANES][side][component])[lane % LANES]; }

    // Whether a cell of a line holds a customer, in any lane.
    bool any(int component) const {
        V all = {};
        for (int part = 0; part < PARTS; ++part) all |= boxes[part][1][component];
        return active(least(all, splat<V>(1)));
    }

    void fill(int side, int component, Word value) {
        for (int part = 0; part < PARTS; ++part) boxes[part][side][component] = splat<V>(value);
    }

    void read(int side, int component, const Word* from) {
        for (int part = 0; part < PARTS; ++part) boxes[part][side][component] = load<V>(from + part * LANES);
    }

    void write(int side, int component, Word* to) {
        for (int part = 0; part < PARTS; ++part) store(to + part * LANES, boxes[part][side][component]);
    }

    __attribute__((noinline)) void run(const Chunk chunk) {
        for (int part = 0, first = 0; first < chunk.live; ++part, first += LANES) {
            V box[2][SCALARS];  // a local copy can stay in registers
            UNROLL(128)
            for (int c = 0; c < SCALARS; ++c) box[0][c] = boxes[part][PLAIN][c], box[1][c] = boxes[part][1][c];
            UNROLL(1)
            for (int step = 0; step < chunk.steps; ++step) {
                const auto events = load<VectorOf<u8, LANES>::Type>(chunk.rows[step] + first);
                const LaneCoins coins = {chunk.coins[COINS * step] + first, chunk.time + step, chunk.indices + first, chunk.seed};
                const Inputs<LaneCoins> in = {tables, numbers, coins};
                step_lanes(__builtin_convertvector(events, V), box, boxes[part][1], constants, fields, in);
            }
            UNROLL(128)
            for (int c = 0; c < SCALARS; ++c) boxes[part][PLAIN][c] = box[PLAIN][c], boxes[part][1][c] = box[1][c];
        }
    }
};
