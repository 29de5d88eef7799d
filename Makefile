# Everything fetched goes into .cache, at the versions pinned here and in test/peers.
LINT_VERSION := v2.15.0
LINT := .cache/bin/golangci-lint-$(LINT_VERSION)
APIDIFF_VERSION := v0.0.0-20261211212107-2c960c75c82f
APIDIFF := .cache/bin/apidiff-$(APIDIFF_VERSION)
GREMLINS_VERSION := v0.6.0
GREMLINS := .cache/bin/gremlins-$(GREMLINS_VERSION)
MVN := mvn --batch-mode --quiet

.PHONY: build test race lint compat fuzz mutate peers integration faults fixtures bench clean

build:
	go build -o bin/resetguard ./cmd/resetguard

test:
	go test ./...

# Detection's core starts no goroutine, so its long tests are left out: they would take ten times as long, and show nothing new.
# So are the commands that replay days of traffic, whose goroutines are raced in internal/backtest/replay.
LONG := ^(TestEveryScenario|TestTheManualsCommandsRun)$$|^TestScripts$$/^(files|decisions|overwrite)$$
race:
	go test -race -skip '$(LONG)' $$(go list ./... | grep -Ev '/(graph|internal/engine)$$')

lint: $(LINT)
	go vet -tags integration ./...
	CGO_ENABLED=0 go build ./...
	$(LINT) run

$(LINT):
	GOBIN=$(abspath .cache/bin) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv .cache/bin/golangci-lint $@

# The Go API against each release's. "make test" checks all else that they offered.
compat: $(APIDIFF)
	test/compat/apidiff $(APIDIFF)

$(APIDIFF):
	GOBIN=$(abspath .cache/bin) go install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)
	mv .cache/bin/apidiff $@

# Each fuzz target for ten seconds.
fuzz:
	grep -rEo --include='*_test.go' '^func Fuzz\w+' . | while IFS=': ' read -r file _ target; do \
		go test "$$(dirname "$$file")" -run '^$$' -fuzz "^$$target$$" -fuzztime 10s || exit; done

# One worker and a long timeout, so that a busy machine is not taken for a test that noticed.
mutate: $(GREMLINS)
	for package in reset policy; do \
		$(GREMLINS) unleash --workers 1 --timeout-coefficient 100 --invert-logical ./internal/recovery/$$package || exit; done

$(GREMLINS):
	GOBIN=$(abspath .cache/bin) go install github.com/go-gremlins/gremlins/cmd/gremlins@$(GREMLINS_VERSION)
	mv .cache/bin/gremlins $@

peers: .cache/kafka/fetched ocsf-peer keycloak-peer
	test/peers/install-packages

.cache/kafka/fetched: test/peers/kafka/pom.xml
	test/peers/install-packages
	rm -rf $(@D)
	$(MVN) -f $< dependency:copy-dependencies -DoutputDirectory=$(abspath $(@D))
	touch $@

# Only the tests that the tag adds, since "make test" runs the rest. It also adds Redis to all of the gate's.
TAGGED = $(shell grep -rl --include='*_test.go' --exclude-dir=.cache '^//go:build integration' .)
integration: peers
	@go test -tags integration -timeout 15m $(sort $(dir $(TAGGED))) \
		-run "^($$(sed -n 's/^func \(Test[A-Za-z0-9_]*\)(.*/\1/p' $(TAGGED) internal/role/gate/*_test.go | paste -sd '|'))$$"

# Seeded faults on three brokers: make faults FAULTS=200 SEED=7, or FAULTS=8h. Without SEED it draws one.
# KINDS="pause,stray record" leaves out the other kinds.
FAULTS := 200
SEED := 0
faults: .cache/kafka/fetched
	go test -C test/faults -tags integration -v -timeout 0 -faults $(FAULTS) -seed $(SEED) -kinds "$(KINDS)"

# Records test/upgrade/testdata again, with release 1 built from git.
fixtures:
	go test -tags integration -count 1 ./test/upgrade -run TestAFreshRecording -update

bench: peers
	go run ./bench/replay
	go run ./bench/live
	go run ./bench/portal
	go run ./bench/console
	go run ./bench/gate
	go run ./bench/gate -addresses 1000000

clean:
	rm -rf bin dist .cache

include test/peers/*.mk
include dist.mk
