// One event on one box, from its record, and the reactions that follow it.
#pragma once
#include "generated/table.h"

template <class Box, class In> INLINE void apply_record(Box box, u32 number, const u32* records, const In& in) {
    using namespace envelopes;
    const u32* record = (const u32*)__builtin_assume_aligned(records + (u64)number * STRIDE, least(4 * STRIDE, 16));
    dispatch(PATTERNS > 1 ? *record : 0, [&](auto pattern) { apply<pattern.number>(box, record, records, in); });
}

// First those that the event can wake; then all, for as long as one asks for that.
template <class Box, class In> INLINE void react(Box box, u32 event, const u32* records, const In& in) {
    if constexpr (REACTIONS > 0) {
        const u32* listed = records + records[envelopes::FOLLOWS + event];
        for (u32 next = *listed, is_first = 1;;) {
            if (!next) {
                if (!box.at(1, AGAIN)) return;
                box.at(1, AGAIN) = 0, is_first = 0, next = EVENTS;
            }
            apply_record(box, next, records, in);
            next = is_first ? *++listed : next + 1 < EVENTS + REACTIONS ? next + 1 : 0;
        }
    }
}

template <class Box, class In> INLINE void step_box(Box box, u32 event, const u32* records, const In& in) {
    apply_record(box, event, records, in);
    react(box, event, records, in);
}
