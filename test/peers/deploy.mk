# compose-go and Helm's engine, in a module of their own, for the tests in test/deploy.
integration: .cache/bin/render

# Most of the build is Kubernetes's generated code, which need not be fast.
.cache/bin/render: $(wildcard test/deploy/render/*)
	go -C test/deploy/render build -gcflags 'k8s.io/...=-N -l -dwarf=false' -ldflags '-s -w' -o $(abspath $@)
	touch $@
