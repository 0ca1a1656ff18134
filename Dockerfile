# docs/installing.md says how to run it.
FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --profile dist --bin amesh

FROM debian:bookworm-slim
COPY --from=build /source/target/dist/amesh /usr/local/bin/
RUN useradd --system --user-group --uid 740 amesh && install -d -o amesh -g amesh /var/lib/amesh
USER amesh
ENV AMESH_NODE=/etc/amesh AMESH_STORE_PATH=/var/lib/amesh
VOLUME /var/lib/amesh
EXPOSE 7400 7401
ENTRYPOINT ["amesh"]
CMD ["run"]
