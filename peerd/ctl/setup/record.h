/*
 * What setup has done, so that it can be undone. It is written before any file is, and lies where
 * only root can write, since it names files that root will change.
 */
#ifndef PEERD_CTL_SETUP_RECORD_H
#define PEERD_CTL_SETUP_RECORD_H

#include <jansson.h>

#include "plugin/setup/changes.h"

typedef struct setup_record {
    json_t *json; /* NULL if nothing is set up */
    change_list file;
} setup_record;

/* What the first run found. Later runs keep it. */
typedef struct record_facts {
    const char *proxy;
    const char *proxy_config; /* as given, or NULL */
    const char *config;
    bool was_enabled; /* peerd's service */
    bool was_running;
} record_facts;

/* Free it either way. */
bool record_load(setup_record *record, cd_error *err);
void record_free(setup_record *record);
/* All zeros if nothing is set up. The texts are the record's. */
record_facts record_get_facts(const setup_record *record);

/* Notes each file that is about to change for the first time, and saves the record. */
bool record_save(setup_record *record, const record_facts *facts, const change_list *of_peerd,
                 const change_list *of_proxy, cd_error *err);
/* Puts back the record that was loaded. */
void record_revert(const setup_record *record);
bool record_remove(setup_record *record, cd_error *err);

/* Plans the changes that take the files back. */
bool record_plan_undo(const setup_record *record, change_list *of_peerd, change_list *of_proxy,
                      cd_error *err);

#endif
