// Advances boxes on the CPU, a group of samples at a time, with the Loop of lanes.h or table.h.
#include "generated/loop.h"
#include "common/watch.h"
#include "cpu/repeat.h"

static_assert(CHUNK == LOOK_EVENTS, "a chunk ends where boxes are looked at");

// What one thread brings to its calls.
struct Workspace {
    const VectorGuide* vector_guide;
    void* scratch;
    const volatile int* stop;
};

// Runs each box through the span. Returns early, unfinished, once *stop is set, or when it sets *alarm.
KERNEL advance(Boxes boxes, Slots slots, Stream stream, Span span, Thresholds thresholds, Model model, u32* alarm, Workspace workspace) {
    const VectorDraw draw(draw_of(thresholds, stream), *workspace.vector_guide);
    Loop loop(model.records, model.tables, model.numbers, workspace.scratch);
    const i64 count = slots.count, spanned = span.has_own;
    Indices indices;
    alignas(VECTOR_BYTES) Event rows[CHUNK][GROUP] = {};
    alignas(VECTOR_BYTES) u16 coins[COINS ? CHUNK : 1][GROUP] = {};
    for (int c = SCALARS; !Loop::STAYS && c < COMPONENTS; ++c) loop.fill(1, c, 0);

    for (i64 base = 0; base < count; base += GROUP) {
        const int live = (int)least<i64>(count - base, GROUP);
        i64 slot[GROUP];
        // Spare lanes repeat the last sample, so that they hold valid states.
        for (int lane = 0; lane < GROUP; ++lane) slot[lane] = slots[base + least(lane, live - 1)];
        for (int lane = 0; lane < GROUP; ++lane) indices.of[lane] = stream.first + slot[lane];
        indices.spread();
        bool whole = true;  // its slots lie side by side
        for (int lane = 0; lane < GROUP; ++lane) whole &= slot[lane] == slot[0] + lane;

        // A line's customers are followed by zeros, which need not move where they are zeros on both sides.
        const auto for_each_row = [&](auto move) {
            static constexpr int ends[] = {LINE_ENDS};
            for (int c = 0; c < SCALARS; ++c) move(c);
            for (int line = 0; line < LINES; ++line)
                for (int c = ends[line]; c < ends[line + 1]; ++c) {
                    const Word* row = boxes.cells + (COMPONENTS + c) * boxes.width;
                    Word is_used = span.fresh || loop.any(c);
                    if (whole) for (int lane = 0; lane < GROUP; ++lane) is_used |= row[slot[0] + lane];
                    else for (int lane = 0; !is_used && lane < GROUP; ++lane) is_used = row[slot[lane]];
                    if (!is_used) break;
                    move(c);
                }
        };
        for_each_row([&](int c) {
            for (int side = 0; side < 2; ++side) {
                const Word* row = boxes.cells + (side * COMPONENTS + c) * boxes.width;
                if (span.fresh) loop.fill(side, c, side || PLAIN ? span.tops[c] : 0);
                else if (whole) loop.read(side, c, row + slot[0]);
                else for (int lane = 0; lane < GROUP; ++lane) loop.at(side, c, lane) = row[slot[lane]];
            }
        });

        i64 from = spanned ? span.end : span.begin, to = spanned ? span.begin : span.end;
        const i64 *begins = span.own + base * spanned, *ends = begins + count * spanned;
        for (int lane = 0; spanned && lane < live; ++lane) from = least(from, begins[lane]), to = most(to, ends[lane]);

        for (i64 time = from & ~7ll; time < to; time = (time | (CHUNK - 1)) + 1) {
            if (*workspace.stop) return;
            const int skipped = (int)most<i64>(from - time, 0), steps = (int)(least(to, (time | (CHUNK - 1)) + 1) - time);
            draw.fill(indices, live, time, steps, rows);
            if constexpr (COINS) draw.fill_coins(indices, time, steps, coins);
            for (int lane = 0; spanned && lane < live; ++lane) {
                for (i64 step = 0; step < least<i64>(begins[lane] - time, steps); ++step) rows[step][lane] = NO_EVENT;
                for (i64 step = most<i64>(ends[lane] - time, 0); step < steps; ++step) rows[step][lane] = NO_EVENT;
            }
            loop.run({rows + skipped, coins + COINS * skipped, time + skipped, steps - skipped, live, !!spanned, indices.of, stream.seed});
            const i64 now = time + steps;
            for (int lane = 0; WATCHED && now % LOOK_EVENTS == 0 && lane < live; ++lane) {
                if (spanned && (now <= begins[lane] || now > ends[lane])) continue;
                if ((*alarm = watch(model.watched, [&](int side, i64 c) -> auto& { return loop.at(side, c, lane); }))) return;
            }
        }

        for_each_row([&](int c) {
            for (int side = 0; side < 2; ++side) {
                Word* row = boxes.cells + (side * COMPONENTS + c) * boxes.width;
                if (whole) loop.write(side | PLAIN, c, row + slot[0]);
                else for (int lane = 0; lane < live; ++lane) row[slot[lane]] = (Word)loop.at(side | PLAIN, c, lane);
            }
        });
    }
}
