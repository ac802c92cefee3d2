# peerd and digestctl, as a sidecar. BASE is any Debian from 12.
ARG BASE=debian:stable-slim

FROM $BASE AS build
COPY m4/packages/build.txt /tmp/
RUN apt-get update && cut -d' ' -f1 /tmp/build.txt | xargs apt-get install -qq --no-install-recommends
COPY . /src
WORKDIR /src/obj
# Debian's names for the libraries change between releases, so dpkg is asked for them.
RUN autoreconf --install .. && ../configure -q --sysconfdir=/etc CFLAGS=-O2 && \
    make -s -j"$(nproc)" programs && strip bin/peerd bin/digestctl && \
    ldd bin/peerd bin/digestctl | sed -n 's|.*=> .*/\([^/ ]*\) .*|*/\1|p' | sort -u | \
    xargs dpkg-query -S | cut -d: -f1 | sort -u >libraries

FROM $BASE
COPY --from=build /src/obj/libraries /tmp/
RUN apt-get update && xargs apt-get install -qq --no-install-recommends </tmp/libraries && \
    rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb /tmp/libraries
COPY --from=build /src/obj/bin/peerd /src/obj/bin/digestctl /usr/local/bin/
COPY peerd/packaging/images/sidecar.sh /usr/local/bin/peerd-sidecar
USER 10001:10001
ENTRYPOINT ["peerd-sidecar"]
