FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# For etcd and origins over HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/tidecache /usr/local/bin/
RUN install -d -o 11211 -g 11211 -m 700 /var/lib/tidecache
USER 11211:11211
# Nothing could reach a container's loopback. A -l flag replaces this.
ENV TIDECACHE_LISTEN=0.0.0.0
EXPOSE 11211
ENTRYPOINT ["tidecache"]
