// What is done to a box at each time that is a multiple of LOOK_EVENTS. gpupsi/_backends/watch.py has the meaning.
#pragma once
#include "generated/sizes.h"

constexpr int LOOK_EVENTS = 64;

// `watched` holds the number of alarms, a component and a level for each, the number of laws, and for each
// law its total, its number of terms, and a component and a weight for each term.
// Returns the number, from 1, of an alarm that the whole box has passed, or else 0.
template <class At> INLINE u32 watch(const i64* watched, At at) {
    u32 passed = 0;
    const i64 alarms = *watched++;
    for (i64 k = 0; k < alarms; ++k, watched += 2) passed = at(PLAIN, watched[0]) > watched[1] ? (u32)k + 1 : passed;
    for (i64 laws = PLAIN ? 0 : *watched++; laws--;) {
        const i64 *terms = watched + 2, *end = terms + 2 * watched[1];
        i64 above = watched[0], below = -watched[0];  // how far the total is from the least sum, and from the most
        for (const i64* term = terms; term < end; term += 2)
            above -= term[1] * at(term[1] < 0, term[0]), below += term[1] * at(term[1] > 0, term[0]);
        for (const i64* term = terms; term < end; term += 2) {
            i64 up = most<i64>(term[1] > 0 ? above : below, 0), down = most<i64>(term[1] > 0 ? below : above, 0);
            if (UNLIKELY(term[1] > 1)) up /= term[1], down /= term[1];
            const i64 low = at(0, term[0]), high = at(1, term[0]);
            at(1, term[0]) = (Word)least(high, low + up), at(0, term[0]) = (Word)least(most(low, high - down), low + up);
        }
        watched = end;
    }
    return passed;
}
