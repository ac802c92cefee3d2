/* swap.state, the index of a ufs, aufs or diskd store: a header, then a journal of records. */
#ifndef PLUGIN_SQUID_STORE_SWAP_STATE_H
#define PLUGIN_SQUID_STORE_SWAP_STATE_H

#include "plugin/squid/store/store.h"

/* Opens the file and checks its header. The caller closes it. */
FILE *squid_swap_state_open(const char *path, cd_error *err);

/* Loads a batch of it, and says whether more remains. If not, `err` has CD_OK or the fault. */
bool squid_swap_state_load(FILE *file, squid_store *store, uint32_t dir, cd_error *err);

#endif
