// Advances boxes on a GPU, with a thread for each sample.
#include "cuda/run.h"

// Runs each box from time `begin` up to `end`; if `spanned`, item i only within spans[0..1][i].
// A `fresh` box starts from zero up to `tops`, or in a plain system at `tops`. Sets *alarm if one is passed.
KERNEL __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
       advance(Word* boxes, i64 width, const u32* slots, i64 listed, i64 count,
               u64 seed, u64 first, i64 shift, i64 begin, i64 end, const i64* spans, i64 spanned, i64 fresh,
               const Word* tops, const u64* cuts, i64 cut_count, const u32* guide, const u32* data, const Word* tables,
               const double* numbers, const i64* watched, u32* alarm,
               u64 key0, u64 key1, u64 key2, u64 key3, u64 key4, u64 key5, u64 key6, u64 key7, u64 key8, u64 key9) {
    u32* unused = shared_words;
    const Draw draw = {shared_copy(guide, GUIDE_WORDS, unused), cuts, cut_count, seed, (u32)shift};
    const Model model = {shared_copy(data, RECORD_WORDS, unused), tables, numbers, watched};
    const Keys keys = {key0, key1, key2, key3, key4, key5, key6, key7, key8, key9};
    wait_for_block();
    const i64 item = first_item();
    if (item >= count) return;
    const i64 slot = slot_of(slots, listed, item);
    if (spanned) begin = most(begin, spans[item]), end = least(end, spans[count + item]);
    advance_box(boxes + slot, width, fresh ? tops : nullptr, model, unused, draw, keys, first + slot, begin, end, alarm);
}
