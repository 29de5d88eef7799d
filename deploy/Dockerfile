# From the top of the checkout: docker build -f deploy/Dockerfile -t resetguard .
# The build uses cgo and glibc so that an HSM vendor's PKCS#11 library can be loaded.
FROM golang:1.26-trixie AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION
RUN go build -trimpath -ldflags "-s -w -X main.version=${VERSION}" -o /out/resetguard ./cmd/resetguard

FROM debian:trixie-slim
# curl is for health checks. A new volume takes its owner from the directory that it covers.
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates curl \
 && rm -rf /var/lib/apt/lists/* \
 && groupadd --gid 10001 resetguard \
 && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /var/lib/resetguard --shell /usr/sbin/nologin resetguard \
 && install -d -o 10001 -g 10001 -m 700 /var/lib/resetguard /etc/resetguard/keys
COPY --from=build /out/resetguard /usr/local/bin/resetguard
USER 10001:10001
WORKDIR /var/lib/resetguard
ENV RESETGUARD_DATA_DIR=/var/lib/resetguard RESETGUARD_LISTEN=0.0.0.0:8080
EXPOSE 8080
ENTRYPOINT ["resetguard"]
CMD ["serve"]
