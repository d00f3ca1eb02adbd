// Advances boxes on the CPU, a group of samples at a time, with the Loop of lanes.h or table.h.
#include "generated/loop.h"
#include "common/watch.h"
#include "cpu/repeat.h"

static_assert(CHUNK == LOOK_EVENTS, "a chunk ends where boxes are looked at");

// Runs each box from time `begin` up to `end`; if `spanned`, item i only within spans[0..1][i].
// A `fresh` box starts from zero up to `tops`, or in a plain system at `tops`.
// Returns early, unfinished, once *stop is set, or when it sets *alarm.
KERNEL advance(Word* boxes, i64 width, const u32* slots, i64 listed, i64 count,
               u64 seed, u64 first, i64 shift, i64 begin, i64 end, const i64* spans, i64 spanned, i64 fresh,
               const Word* tops, const u64* cuts, i64 cut_count, const u32* guide, const u32* data, const Word* tables,
               const double* numbers, const i64* watched, u32* alarm, const VectorGuide* vector_guide, void* scratch, const volatile int* stop) {
    const VectorDraw draw({guide, cuts, cut_count, seed, (u32)shift}, *vector_guide);
    Loop loop(data, tables, numbers, scratch);
    Indices indices;
    alignas(VECTOR_BYTES) Event rows[CHUNK][GROUP] = {};
    alignas(VECTOR_BYTES) u16 coins[COINS ? CHUNK : 1][GROUP] = {};

    for (i64 base = 0; base < count; base += GROUP) {
        const int live = (int)least<i64>(count - base, GROUP);
        i64 slot[GROUP];
        // Spare lanes repeat the last sample, so that they hold valid states.
        for (int lane = 0; lane < GROUP; ++lane) slot[lane] = slot_of(slots, listed, base + least(lane, live - 1));
        for (int lane = 0; lane < GROUP; ++lane) indices.of[lane] = first + slot[lane];
        indices.spread();
        bool whole = true;  // its slots lie side by side
        for (int lane = 0; lane < GROUP; ++lane) whole &= slot[lane] == slot[0] + lane;

        for (int side = 0; side < 2; ++side)
            for (int c = 0; c < COMPONENTS; ++c) {
                const Word* row = boxes + (side * COMPONENTS + c) * width;
                if (fresh) loop.fill(side, c, side || PLAIN ? tops[c] : 0);
                else if (whole) loop.read(side, c, row + slot[0]);
                else for (int lane = 0; lane < GROUP; ++lane) loop.at(side, c, lane) = row[slot[lane]];
            }

        i64 from = spanned ? end : begin, to = spanned ? begin : end;
        const i64 *begins = spans + base * spanned, *ends = begins + count * spanned;
        for (int lane = 0; spanned && lane < live; ++lane) from = least(from, begins[lane]), to = most(to, ends[lane]);

        for (i64 time = from & ~7ll; time < to; time = (time | (CHUNK - 1)) + 1) {
            if (*stop) return;
            const int skipped = (int)most<i64>(from - time, 0), steps = (int)(least(to, (time | (CHUNK - 1)) + 1) - time);
            draw.fill(indices, live, time, steps, rows);
            if constexpr (COINS) draw.fill_coins(indices, time, steps, coins);
            for (int lane = 0; spanned && lane < live; ++lane) {
                for (i64 step = 0; step < least<i64>(begins[lane] - time, steps); ++step) rows[step][lane] = NO_EVENT;
                for (i64 step = most<i64>(ends[lane] - time, 0); step < steps; ++step) rows[step][lane] = NO_EVENT;
            }
            loop.run({rows + skipped, coins + COINS * skipped, time + skipped, steps - skipped, live, !!spanned, indices.of, seed});
            const i64 now = time + steps;
            for (int lane = 0; WATCHED && now % LOOK_EVENTS == 0 && lane < live; ++lane) {
                if (spanned && (now <= begins[lane] || now > ends[lane])) continue;
                if ((*alarm = watch(watched, [&](int side, i64 c) -> auto& { return loop.at(side, c, lane); }))) return;
            }
        }

        for (int side = 0; side < 2; ++side)
            for (int c = 0; c < COMPONENTS; ++c) {
                Word* row = boxes + (side * COMPONENTS + c) * width;
                if (whole) loop.write(side | PLAIN, c, row + slot[0]);
                else for (int lane = 0; lane < live; ++lane) row[slot[lane]] = (Word)loop.at(side | PLAIN, c, lane);
            }
    }
}
