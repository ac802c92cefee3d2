#include "digest/fp/list.h"

#include <stdlib.h>

#include "digest/core/bits.h"

enum { MIN_ROOM = 16, KEPT_ROOM = 16384, FEW = 32, DIGIT_BITS = 6, DIGITS = 1 << DIGIT_BITS };

void cd_list_free(cd_list *list)
{
    free(list->at);
    *list = (cd_list){0};
}

void cd_list_clear(cd_list *list)
{
    if (list->room > KEPT_ROOM)
        cd_list_free(list);
    list->count = 0;
    list->failed = false;
}

void cd_list_put(cd_list *list, uint64_t value)
{
    if (list->count == list->room) {
        const uint32_t room = list->room ? 2 * list->room : MIN_ROOM;
        uint64_t *at = realloc(list->at, room * sizeof *at);
        if (!at) {
            list->failed = true;
            return;
        }
        list->at = at;
        list->room = room;
    }
    list->at[list->count++] = value;
}

static void sort_few(uint64_t *at, uint32_t count)
{
    for (uint32_t i = 1; i < count; i++) {
        const uint64_t value = at[i];
        uint32_t place = i;
        for (; place > 0 && value < at[place - 1]; place--)
            at[place] = at[place - 1];
        at[place] = value;
    }
}

/* A radix sort in place, from the highest bit that differs. qsort() takes four times as long. */
static void sort(uint64_t *at, uint32_t count) /* NOLINT(misc-no-recursion): 11 deep at most */
{
    if (count <= FEW) {
        sort_few(at, count);
        return;
    }
    uint64_t differing = 0;
    for (uint32_t i = 1; i < count; i++)
        differing |= at[i] ^ at[0];
    if (differing == 0)
        return;
    const unsigned shift = cd_bit_length(differing >> DIGIT_BITS);
    uint32_t next[DIGITS];
    uint32_t end[DIGITS] = {0};
    for (uint32_t i = 0; i < count; i++)
        end[at[i] >> shift & (DIGITS - 1)]++;
    for (uint32_t digit = 0, total = 0; digit < DIGITS; digit++) {
        next[digit] = total;
        end[digit] = total += end[digit];
    }
    for (uint32_t digit = 0, start = 0; digit < DIGITS; start = end[digit++]) {
        while (next[digit] < end[digit]) {
            const uint64_t value = at[next[digit]];
            uint64_t *home = &at[next[value >> shift & (DIGITS - 1)]];
            at[next[digit]] = *home;
            *home = value;
            next[value >> shift & (DIGITS - 1)]++;
        }
        sort(at + start, end[digit] - start);
    }
}

void cd_list_sort(cd_list *list)
{
    sort(list->at, list->count);
}
