/* What the holders of one object said when they were all asked at once, and which to fetch from. */
#include <stdlib.h>
#include <sys/param.h>

#include "digest/lease/state.h"

cd_survey *cd_survey_new(const cd_node_id *nodes, size_t count)
{
    cd_survey *s = malloc(sizeof *s + count * sizeof *s->reports);
    if (!s)
        return NULL;
    *s = (cd_survey){count};
    for (size_t i = 0; i < count; i++)
        s->reports[i] = (cd_copy_report){nodes[i], CD_COPY_NONE, CD_BEGAN_UNKNOWN};
    return s;
}

cd_copy_report *cd_survey_awaited(cd_survey *s, cd_node_id node)
{
    for (size_t i = 0; i < s->count; i++)
        if (s->reports[i].state == CD_COPY_AWAITED && (node == 0 || s->reports[i].node == node))
            return &s->reports[i];
    return NULL;
}

/* Takes the copies in this state whose fetch began between two times, in the order given. */
static bool take(const cd_survey *s, cd_copy_state state, int64_t from_ms, int64_t to_ms,
                 cd_node_id nodes[CD_LEASE_MAX_OFFERS], cd_lease_answer *answer)
{
    *answer = (cd_lease_answer){nodes, .stale = state == CD_COPY_STALE, .began_ms = to_ms};
    for (size_t i = 0; i < s->count && answer->sibling_count < CD_LEASE_MAX_OFFERS; i++) {
        const cd_copy_report *r = &s->reports[i];
        if (r->state != state || r->began_ms < from_ms || r->began_ms > to_ms)
            continue;
        /* The proxy may take any of them, so the answer says only what is true of all. */
        const bool agrees = answer->sibling_count == 0 || answer->purge_tag == r->purge_tag;
        answer->purge_tag = agrees ? r->purge_tag : 0;
        answer->began_ms = MIN(answer->began_ms, r->began_ms);
        nodes[answer->sibling_count++] = r->node;
    }
    return answer->sibling_count > 0;
}

bool cd_survey_choose(const cd_survey *s, int64_t own_began_ms, bool takes_stale,
                      cd_node_id nodes[CD_LEASE_MAX_OFFERS], cd_lease_answer *answer)
{
    const int64_t unknown = CD_BEGAN_UNKNOWN;
    int64_t newest_ms = own_began_ms;
    for (size_t i = 0; i < s->count; i++)
        if (s->reports[i].state == CD_COPY_FRESH || s->reports[i].state == CD_COPY_STALE)
            newest_ms = MAX(newest_ms, s->reports[i].began_ms);
    const int64_t current_ms = newest_ms == unknown ? unknown : newest_ms - s->margin_ms;
    if (take(s, CD_COPY_FRESH, current_ms, newest_ms, nodes, answer) ||
        take(s, CD_COPY_FRESH, unknown, unknown, nodes, answer) ||
        take(s, CD_COPY_UNCONFIRMED, unknown, unknown, nodes, answer))
        return true;
    if (!takes_stale || (own_began_ms != unknown && own_began_ms >= current_ms))
        return false;
    return take(s, CD_COPY_STALE, current_ms, newest_ms, nodes, answer);
}
