/* The ways to follow a sibling: a peerd by its stream, and any other proxy by polling. */
#ifndef PEERD_MESH_FOLLOWERS_H
#define PEERD_MESH_FOLLOWERS_H

#include "peerd/mesh/sibling.h"

extern const follower stream_follower, foreign_follower;

#endif
