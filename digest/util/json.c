#include "digest/util/json.h"

#include <math.h>
#include <stdlib.h>

json_t *json_text(slice text)
{
    json_t *string = json_stringn(text.at, text.len);
    char *ascii = string ? NULL : malloc(text.len + 1);
    if (!ascii)
        return string;
    for (size_t i = 0; i < text.len; i++)
        ascii[i] = (char)((unsigned char)text.at[i] < 0x80 ? text.at[i] : '?');
    string = json_stringn(ascii, text.len);
    free(ascii);
    return string;
}

double number_at(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

json_int_t count_at(const json_t *object, const char *key)
{
    return (json_int_t)fmin(fmax(number_at(object, key), 0), JSON_MAX_COUNT);
}

const char *text_at(const json_t *object, const char *key)
{
    const char *value = json_string_value(json_object_get(object, key));
    return value ? value : "";
}

void json_print(const json_t *value, FILE *out)
{
    json_dumpf(value, out, JSON_INDENT(2) | JSON_REAL_PRECISION(12) | JSON_ENCODE_ANY);
    fputc('\n', out);
}
