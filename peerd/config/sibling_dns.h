/* Turns the addresses of a `sibling-dns` name into siblings. */
#ifndef PEERD_SIBLING_DNS_H
#define PEERD_SIBLING_DNS_H

#include "peerd/config/sibling_spec.h"
#include "plugin/net/ip.h"

typedef struct sibling_dns_answer {
    ip_address addresses[MAX_SIBLINGS]; /* sorted, and without this node's */
    size_t count;
} sibling_dns_answer;

/* Whether a node that listens on `listening`, which may be a wildcard, has this address. */
bool is_own_address(const ip_address *ip, const ip_address *listening);

void sibling_dns_select(const sibling_spec *pattern, const ip_list *found,
                        const ip_address *own_address, uint16_t own_port,
                        sibling_dns_answer *answer);
/* Appends a sibling for each address, named after it. */
void sibling_dns_list(const sibling_spec *pattern, const sibling_dns_answer *answer,
                      sibling_list *siblings);

#endif
