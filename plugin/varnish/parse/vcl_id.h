/*
 * Identifies the rules by which a VCL makes its objects, so that a Varnish takes only copies that
 * it would have stored itself. It needs only libc.
 */
#ifndef VARNISH_VCL_ID_H
#define VARNISH_VCL_ID_H

#include "digest/core/slice.h"

/* That of no subroutines. */
#define VCL_ID_OF_NOTHING UINT64_C(0xcbf29ce484222325)

/*
 * Adds one source file's subroutines to `id`. Comments and white space do not count, nor do
 * backends, probes, ACLs, or the built-in subroutines that have no part in making an object.
 */
uint64_t vcl_id_add(uint64_t id, slice source);

#endif
