/* The sections of the generated configuration. Each may use the ACLs of those before it. */
#ifndef PLUGIN_SQUID_CONFIG_PARTS_H
#define PLUGIN_SQUID_CONFIG_PARTS_H

#include "plugin/squid/site/site_conf.h"

/* The header by which a Squid of ours tells a sibling that it is asking. */
#define SQUID_ASKER_HEADER "X-Peerd-Asker"
/* On a sibling's copy that has an Age. Only a Squid that strips it is sent it. */
#define SQUID_COPY_HEADER "X-Peerd-Copy"

typedef struct config_input {
    const site *where;
    const squid_settings *settings;
    const site_conf *conf;
} config_input;

/* The host and port in the URL of its peerd. False if that has a path. */
bool squid_daemon_of(const sibling_spec *sibling, endpoint *out);

/* Keeps Squid's clients away from the peerds, and from the siblings' ports. */
void squid_write_protection(const config_input *in, cd_buf *out);
/* What siblings may ask for, and what they get. */
void squid_write_serving(const config_input *in, cd_buf *out);
/* How a miss reaches a sibling. */
void squid_write_routing(const config_input *in, cd_buf *out);

#endif
