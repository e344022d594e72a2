# The same files as `make image` packs without Docker.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN scripts/rootfs /rootfs

FROM scratch
COPY --from=build /rootfs /
USER 65532:65532
ENV PATH=/usr/local/bin
ENTRYPOINT ["/usr/local/bin/tallygate"]
