/* musl has no <sys/queue.h>. These are the macros of queue(3) that the proxies' modules use. */
#ifndef PLUGIN_CLIENT_MUSL_SYS_QUEUE_H
#define PLUGIN_CLIENT_MUSL_SYS_QUEUE_H

#include <stddef.h>

/* NOLINTBEGIN(bugprone-macro-parentheses): types and fields cannot have them */

#define LIST_HEAD(name, type) \
    struct name {             \
        struct type *first;   \
    }
/* `to_self` is the address of the pointer that leads to this item. */
#define LIST_ENTRY(type)              \
    struct {                          \
        struct type *next, **to_self; \
    }
#define LIST_FIRST(head) ((head)->first)
#define LIST_NEXT(item, field) ((item)->field.next)

#define LIST_INSERT_HEAD(head, item, field)                     \
    do {                                                        \
        (item)->field.next = (head)->first;                     \
        (item)->field.to_self = &(head)->first;                 \
        if ((head)->first)                                      \
            (head)->first->field.to_self = &(item)->field.next; \
        (head)->first = (item);                                 \
    } while (0)

#define LIST_REMOVE(item, field)                                       \
    do {                                                               \
        if ((item)->field.next)                                        \
            (item)->field.next->field.to_self = (item)->field.to_self; \
        *(item)->field.to_self = (item)->field.next;                   \
    } while (0)

#define TAILQ_HEAD(name, type)     \
    struct name {                  \
        struct type *first, **end; \
    }
#define TAILQ_ENTRY LIST_ENTRY
#define TAILQ_FIRST LIST_FIRST
#define TAILQ_NEXT LIST_NEXT
#define TAILQ_EMPTY(head) ((head)->first == NULL)
#define TAILQ_INIT(head) ((head)->first = NULL, (head)->end = &(head)->first)

#define TAILQ_INSERT_TAIL(head, item, field) \
    do {                                     \
        (item)->field.next = NULL;           \
        (item)->field.to_self = (head)->end; \
        *(head)->end = (item);               \
        (head)->end = &(item)->field.next;   \
    } while (0)

#define TAILQ_REMOVE(head, item, field)          \
    do {                                         \
        if (!(item)->field.next)                 \
            (head)->end = (item)->field.to_self; \
        LIST_REMOVE(item, field);                \
    } while (0)

/* NOLINTEND(bugprone-macro-parentheses) */

#endif
