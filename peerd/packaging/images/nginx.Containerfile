# nginx with the module. BASE is Debian, Alpine, or an image of either that has nginx.
ARG BASE=debian:stable-slim

FROM $BASE AS proxy
USER root
COPY peerd/packaging/images/packages.sh /usr/local/lib/cabdigest/
RUN /usr/local/lib/cabdigest/packages.sh nginx run

FROM proxy AS build
RUN /usr/local/lib/cabdigest/packages.sh nginx build
COPY . /src
RUN make -s -j"$(nproc)" -C /src -f plugin/nginx/module.mk CFLAGS=-O2 install MODULEDIR=/out

FROM proxy
COPY --from=build /out/ngx_http_peerd_module.so /usr/lib/nginx/modules/
USER 10001:10001
STOPSIGNAL SIGQUIT
CMD ["nginx", "-g", "daemon off; load_module /usr/lib/nginx/modules/ngx_http_peerd_module.so;"]
