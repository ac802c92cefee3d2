/* Raw deflate (RFC 1951) for the bodies of messages. */
#ifndef CABDIGEST_DEFLATE_H
#define CABDIGEST_DEFLATE_H

#include "cabdigest/buf.h"
#include "cabdigest/error.h"

/*
 * Fills `out` and returns true if that saves more bytes than announcing it takes.
 * A body of more than 1 MiB is left as it is, since that would take too long.
 */
bool cd_deflate(const cd_buf *plain, cd_buf *out);

/* Fills `out` with exactly `plain_bytes`, or fails. */
bool cd_inflate(cd_span deflated, size_t plain_bytes, cd_buf *out, cd_error *err);

/* What so many independent bits take as sent, deflated or not. It errs on the high side. */
double cd_deflate_estimate_bits(double plain_bits, double share_of_ones);

#endif
