/* The text whose MD5 is a URL's key. Needs only libc, so a proxy's module can use its own MD5. */
#ifndef CABDIGEST_CORE_KEY_TEXT_H
#define CABDIGEST_CORE_KEY_TEXT_H

#include <stddef.h>

enum { CD_METHOD_GET = 1 }; /* its first byte */

typedef void cd_text_writer(void *context, const void *bytes, size_t len);

void cd_write_key_text(const char *url, size_t len, cd_text_writer *write, void *context);

#endif
