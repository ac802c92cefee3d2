/* A site's proxy_cache_path: where nginx keeps its files, and what makes it delete them. */
#ifndef PLUGIN_NGINX_CACHE_ZONE_H
#define PLUGIN_NGINX_CACHE_ZONE_H

#include "cabdigest/key.h"
#include "digest/core/slice.h"

enum { NGINX_MAX_DIR_LEN = 1023, NGINX_MAX_ZONE_LEN = 63, NGINX_MAX_LEVELS = 3 };

typedef struct nginx_zone {
    char dir[NGINX_MAX_DIR_LEN + 1]; /* absolute, without a last slash */
    char name[NGINX_MAX_ZONE_LEN + 1];
    uint8_t levels[NGINX_MAX_LEVELS]; /* the length of each directory's name, then zeros */
    uint64_t index_bytes;
    uint64_t max_bytes; /* 0 for no limit, as is the next */
    uint64_t min_free_bytes;
    uint64_t inactive_s;
} nginx_zone;

enum { NGINX_MAX_ZONES = 16 };

typedef struct nginx_zones {
    nginx_zone at[NGINX_MAX_ZONES];
    size_t count;
    size_t replaced; /* by a later one */
} nginx_zones;

typedef struct nginx_path {
    char text[NGINX_MAX_DIR_LEN + sizeof "/xx/xx/xx/" + CD_KEY_HEX_LEN];
} nginx_path;

/* Takes the directive's arguments. The error continues a sentence, as those of options do. */
bool nginx_zone_parse(slice text, nginx_zone *zone, cd_error *err);

/* Adds a zone, in place of one that has its name or its directory: nginx allows no two such. */
bool nginx_zones_add(nginx_zones *zones, slice text, cd_error *err);

/* Writes a slash, the name in hexadecimal and a NUL. */
void nginx_put_file_name(char *to, const cd_key *name);

/* A file's name is an MD5 in hexadecimal, and its last digits name the directories. */
nginx_path nginx_zone_path(const nginx_zone *zone, const cd_key *name);

#endif
