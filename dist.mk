# Release archives, one a platform, with their checksums.
VERSION ?= $(shell git describe --tags --always --dirty)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64
DIST_FLAGS ?= -trimpath
# Without cgo the binary is static, and cannot sign with PKCS#11.
DIST_CGO ?= 0

.PHONY: dist
dist:
	@test -n '$(VERSION)' || { echo 'this is no git checkout: give VERSION' >&2; exit 1; }
	rm -rf dist
	set -e; for platform in $(PLATFORMS); do \
		name=resetguard-$(VERSION)-$${platform%/*}-$${platform#*/}; \
		mkdir -p dist/$$name; \
		CGO_ENABLED=$(DIST_CGO) GOOS=$${platform%/*} GOARCH=$${platform#*/} \
			go build $(DIST_FLAGS) -ldflags '-s -w -X main.version=$(VERSION)' -o dist/$$name/ ./cmd/resetguard; \
		tar -cf - --exclude target --exclude '*.env' --exclude '*.go' LICENSE README.md docs deploy schemas | tar -xf - -C dist/$$name; \
		tar -czf dist/$$name.tar.gz -C dist --numeric-owner --owner 0 --group 0 $$name; \
		rm -r dist/$$name; \
	done
	cd dist && $$(command -v sha256sum || echo shasum -a 256) *.tar.gz >SHA256SUMS
