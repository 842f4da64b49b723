# The context is the root of the repository. The base needs a glibc no older than the builder's.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
COPY . /source
RUN /source/deploy/build /stagger

FROM ${BASE_IMAGE}
COPY --from=build /stagger /usr/local/bin/stagger
# The analytics need ffmpeg, which would make every node's image several times as large.
ARG PACKAGES=
RUN [ -z "$PACKAGES" ] || { apt-get update -qq && apt-get install -qq --no-install-recommends $PACKAGES && rm -rf /var/lib/apt/lists; }
# For an archive over HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
# New volumes take their owner from these.
RUN install -d -o 7400 -g 7400 -m 700 /var/lib/stagger /disk /bank
USER 7400:7400
ENV STAGGER_DATA=/var/lib/stagger STAGGER_LISTEN=0.0.0.0:7400
EXPOSE 7400/tcp 7400/udp 7401/tcp
HEALTHCHECK --interval=5s --timeout=8s --start-period=60s CMD ["stagger", "ready"]
ENTRYPOINT ["stagger"]
CMD ["serve"]
