#include "digest/core/pages.h"

#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>

enum { SMALL_PAGE_BYTES = 4096, HUGE_PAGE_BYTES = 2 << 20 };

void *cd_pages_new(size_t bytes)
{
    if (bytes < HUGE_PAGE_BYTES)
        return calloc(bytes, 1);
    void *pages = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (pages == MAP_FAILED)
        return NULL;
#ifdef MADV_HUGEPAGE
    madvise(pages, bytes, MADV_HUGEPAGE);
#endif
    return pages;
}

void cd_pages_free(void *pages, size_t bytes)
{
    if (bytes < HUGE_PAGE_BYTES)
        free(pages);
    else if (pages)
        munmap(pages, bytes);
}

void cd_pages_touch(void *start, size_t bytes)
{
    volatile uint8_t *page = start;
    for (size_t at = 0; at < bytes; at += SMALL_PAGE_BYTES)
        page[at] = 0;
}
