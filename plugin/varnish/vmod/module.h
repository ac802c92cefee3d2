/* Varnish's headers, for every file of the VMOD. */
#ifndef VMOD_MODULE_H
#define VMOD_MODULE_H

#include <stdbool.h>

#include <cache/cache_varnishd.h>

/* These need the one above. */
#include <cache/cache_filter.h>
#include <vcl.h>
#include <vrt_obj.h>
#include <vsa.h>
#include <vsha256.h>
#include <vtim.h>

#include "vcc_peerd_if.h"

/* Fails the VCL unless it is in one of `methods`, a mask of VCL_MET_*. */
bool called_from(VRT_CTX, unsigned methods, const char *function);

#endif
