/* What a node tells its siblings of itself, in the channel's hello. */
#ifndef PEERD_MESH_PROFILE_H
#define PEERD_MESH_PROFILE_H

#include "plugin/api/plugin.h"

/* A text that the node has not set, or not told, is empty. */
typedef struct node_profile {
    char name[MAX_NAME_LEN + 1];
    char version[32]; /* empty for a release from before profiles */
    char zone[MAX_NAME_LEN + 1];
    char generation[MAX_GENERATION_LEN + 1];
    peerd_proxy proxy;
    unsigned features; /* of its proxy: peerd_feature */
    bool draining;
} node_profile;

/* All but the name, as it is sent and as the status shows it. */
json_t *profile_to_json(const node_profile *profile);
/* Takes what it can of a sibling's object, which is as untrusted as any input. */
void profile_from_json(const json_t *object, node_profile *profile);
bool profile_equal(const node_profile *a, const node_profile *b);

#endif
