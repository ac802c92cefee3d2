/* Additions to Jansson. */
#ifndef UTIL_JSON_H
#define UTIL_JSON_H

#include <jansson.h>

#include "digest/core/slice.h"

/* A string from outside text. If that is not UTF-8, its bytes above ASCII become '?'. */
json_t *json_text(slice text);

/* A member of an object: 0 or "" if it is absent, or of another type. */
double number_at(const json_t *object, const char *key);
const char *text_at(const json_t *object, const char *key);

/* So low that the counts of all siblings can be added. */
#define JSON_MAX_COUNT 0x1p54
/* As number_at(), but a whole number from 0 to JSON_MAX_COUNT. */
json_int_t count_at(const json_t *object, const char *key);

/* Prints a value for scripts, with a last newline. */
void json_print(const json_t *value, FILE *out);

#endif
