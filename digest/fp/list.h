/* A growable array of 64-bit numbers. */
#ifndef CABDIGEST_FP_LIST_H
#define CABDIGEST_FP_LIST_H

#include <stdbool.h>
#include <stdint.h>

/* It owns `at`. All zeros is an empty one. */
typedef struct cd_list {
    uint64_t *at;
    uint32_t count;
    uint32_t room;
    bool failed; /* memory ran out, and some value is missing */
} cd_list;

void cd_list_free(cd_list *list);
/* Empties the list and forgets a failure. Only a large allocation is given back. */
void cd_list_clear(cd_list *list);
void cd_list_put(cd_list *list, uint64_t value);
void cd_list_sort(cd_list *list);

#endif
