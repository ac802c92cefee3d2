/* Reading siblings from the settings. Errors continue a sentence, as those of options do. */
#ifndef PEERD_SIBLING_SPEC_H
#define PEERD_SIBLING_SPEC_H

#include "plugin/plugins.h"

typedef struct sibling_list {
    sibling_spec *items;
    size_t count;
} sibling_list;

extern const option_type option_siblings;      /* sibling_list; the option may repeat */
extern const option_type option_sibling_names; /* the same, without NAME=; `name` is left empty */

bool sibling_list_add(sibling_list *list, const sibling_spec *spec, cd_error *err);
endpoint sibling_url_endpoint(const sibling_spec *spec);

bool name_parse(slice text, char name[MAX_NAME_LEN + 1], cd_error *err);

#endif
