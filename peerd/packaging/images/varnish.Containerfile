# Varnish with the VMOD and xkey. BASE is Debian, Alpine, or an image of either that has Varnish.
ARG BASE=debian:stable-slim

FROM $BASE AS proxy
USER root
COPY peerd/packaging/images/packages.sh /usr/local/lib/cabdigest/
RUN /usr/local/lib/cabdigest/packages.sh varnish run

FROM proxy AS build
RUN /usr/local/lib/cabdigest/packages.sh varnish build
COPY . /src
RUN make -s -j"$(nproc)" -C /src -f plugin/varnish/vmod.mk CFLAGS=-O2 install VMODDIR=/out

FROM proxy
# Where the VCL that digestctl writes looks for it.
COPY --from=build /out/libvmod_peerd.so /usr/local/lib/varnish/vmods/
USER 10001:10001
CMD ["varnishd", "-F", "-n", "/tmp/varnish", "-a", ":8080", "-f", "/etc/varnish/default.vcl"]
