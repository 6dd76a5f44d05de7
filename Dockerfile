FROM --platform=$BUILDPLATFORM golang:1.26-alpine AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH
ARG VERSION=""
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -ldflags="-s -w -X main.release=$VERSION" -o /out/writ ./cmd/writ

# Alpine brings CA certificates, a /tmp for the plugins' sockets, and wget for the health check.
FROM alpine:3.22
RUN mkdir -p /etc/writ /var/lib/writ && chown 65532:65532 /var/lib/writ
COPY --from=build /out/writ /usr/local/bin/writ
USER 65532:65532
ENV WRIT_LOG_DIR=/var/lib/writ/log
WORKDIR /etc/writ
VOLUME /var/lib/writ
EXPOSE 8181
HEALTHCHECK --interval=10s --start-period=30s CMD ["wget", "-q", "-O", "/dev/null", "http://127.0.0.1:8181/readyz"]
ENTRYPOINT ["writ"]
CMD ["serve", "-d", "/etc/writ", "--listen", "0.0.0.0:8181", "--state", "/var/lib/writ"]
