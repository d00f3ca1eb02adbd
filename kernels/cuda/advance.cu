// Advances boxes on a GPU, with a thread for each sample.
#include "cuda/run.h"

// Runs each box through the span. Sets *alarm if one is passed.
KERNEL __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
       advance(Boxes boxes, Slots slots, Stream stream, Span span, Thresholds thresholds, Model model, u32* alarm, Keys keys) {
    u32* unused = shared_words;
    thresholds.guide = shared_copy(thresholds.guide, GUIDE_WORDS, unused);
    model.records = shared_copy(model.records, RECORD_WORDS, unused);
    wait_for_block();

    const i64 item = first_item();
    if (item >= slots.count) return;
    const i64 slot = slots[item];
    i64 begin = span.begin, end = span.end;
    if (span.has_own) begin = most(begin, span.own[item]), end = least(end, span.own[slots.count + item]);
    advance_box(boxes.cells + slot, boxes.width, span.fresh ? span.tops : nullptr, model, unused, draw_of(thresholds, stream), keys,
                stream.first + slot, begin, end, alarm);
}
