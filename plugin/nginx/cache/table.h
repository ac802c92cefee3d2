/* What is remembered of each cache file, by its name, which is all that a deletion reports. */
#ifndef PLUGIN_NGINX_CACHE_TABLE_H
#define PLUGIN_NGINX_CACHE_TABLE_H

#include "cabdigest/buf.h"
#include "cabdigest/keyset.h"
#include "digest/purge/index.h"
#include "plugin/nginx/cache/cache_file.h"

typedef struct nginx_record {
    cd_key url;
    cd_fetch_id fetch;
    uint32_t valid_until;  /* Unix time, as are the next two */
    uint32_t usable_until; /* for siblings, fresh or stale */
    uint32_t used;         /* as far as we know; change it through nginx_table_touch() */
    uint32_t expired_by;   /* the low bits of the number of the last soft purge that listed it */
    uint32_t size_kib;
    uint32_t inode;       /* its low bits */
    uint32_t modified_ns; /* within the second */
    nginx_sharing sharing;
    uint32_t variant;     /* with `vary`: some bits of the hash of the request's values */
    uint16_t vary;        /* the number of its Vary header, or 0 */
    uint8_t replacements; /* that are yet to be read */
    uint8_t fault;        /* with one, `url` is unknown */
    uint8_t scan;         /* the last one that saw it */
    bool is_main;
    bool is_public;      /* by configuration: other kinds of proxy may have it */
    bool replaced_fresh; /* the file before it had not expired */
} nginx_record;

typedef struct nginx_table {
    uint64_t count;
    uint64_t total_kib;
    uint64_t total_used; /* for the mean */

    cd_keyset *names; /* each with its slot's number as the tag */
    cd_keyset *urls;  /* each with the slot of its first file */
    cd_index *copies; /* likewise, by their URLs and tags */
    cd_buf slots;
    uint32_t first_free;
} nginx_table;

/* Call the second whether or not the first succeeds. */
bool nginx_table_init(nginx_table *table, uint64_t seed);
void nginx_table_free(nginx_table *table);

/* The pointer is valid until the next put. */
nginx_record *nginx_table_find(const nginx_table *table, const cd_key *name);
/* The name must be new. It keeps the copy's name, URL and tags. False when out of memory. */
bool nginx_table_put(nginx_table *table, const cd_key *name, const nginx_record *record,
                     const cd_copy *copy);
/* Says whether the name was there. */
bool nginx_table_take(nginx_table *table, const cd_key *name, nginx_record *record);
void nginx_table_touch(nginx_table *table, nginx_record *record, uint32_t now);

/* A URL's files, which are several with Vary. Both give NULL after the last. */
const nginx_record *nginx_table_first_of(const nginx_table *table, const cd_key *url);
const nginx_record *nginx_table_next_of(const nginx_table *table, const nginx_record *record);
/* Of a record that is in a table. */
const cd_key *nginx_table_name(const nginx_record *record);
slice nginx_table_url(const nginx_record *record);
/* Empty if it is the same. */
slice nginx_table_public_url(const nginx_record *record);

typedef void nginx_record_visitor(void *context, const nginx_record *record);
void nginx_table_visit(const nginx_table *table, nginx_record_visitor *visit, void *context);

/* Appends the names in one shard that this scan has not seen. */
void nginx_table_list_unseen(const nginx_table *table, unsigned shard, uint8_t scan, cd_buf *names);
/* As nginx_index_list_covered(). */
void nginx_table_list_covered(nginx_table *table, const cd_purge *purge, cd_buf *names);

#endif
