FROM denoland/deno:2.9.6 AS build
WORKDIR /app
COPY deno.flags deno.json deno.lock main.ts package.ts ./
COPY migrations migrations
COPY src src
RUN deno install --frozen --entrypoint main.ts && deno task package

FROM denoland/deno:2.9.6
COPY --from=build /app/dist/lambdaiot-discovery.js /usr/local/bin/lambdaiot-discovery
RUN mkdir /data && chown deno:deno /data
USER deno
ENV DENO_DIR=/tmp/deno
ENV DEFAULT_DATABASE_URL=sqlite:/data/discovery.db
ENV HTTP_LISTEN=0.0.0.0:8090 MQTT_LISTEN=0.0.0.0:1883
VOLUME /data
WORKDIR /data
EXPOSE 1883 8090
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["lambdaiot-discovery", "health"]
STOPSIGNAL SIGTERM
ENTRYPOINT ["lambdaiot-discovery"]
CMD ["run"]
