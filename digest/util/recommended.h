/* What `digestctl setup` writes unless it is told otherwise, and so what digest-replay advises. */
#ifndef UTIL_RECOMMENDED_H
#define UTIL_RECOMMENDED_H

#define RECOMMENDED_STRATEGY "cab-fp"
#define RECOMMENDED_COLLAPSE_S 5
#define RECOMMENDED_PACKET_OVERHEAD 104

#endif
