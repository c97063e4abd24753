# An image with one node. docs/container.md says how to use it.
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /out/avidp2p ./cmd/avidp2p
RUN mkdir /out/home /out/tmp

FROM scratch
COPY --from=build /out/avidp2p /usr/bin/avidp2p
# For an alert_webhook over HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build --chown=65532:65532 /out/home /var/lib/avidp2p
COPY --from=build --chown=65532:65532 /out/tmp /tmp
USER 65532:65532
ENV PATH=/usr/bin AVIDP2P_HOME=/var/lib/avidp2p
VOLUME /var/lib/avidp2p
HEALTHCHECK --interval=1m --timeout=30s --start-period=2m CMD ["avidp2p", "health"]
ENTRYPOINT ["avidp2p"]
CMD ["daemon"]
