# axe-core, which test/console runs on every page in Chromium.
AXE_PACKAGE := axe-core@4.14.1

peers: .cache/axe/fetched

.cache/axe/fetched: test/peers/axe.mk
	test/peers/install-packages
	rm -rf $(@D) && mkdir -p $(@D)
	cd $(@D) && tar -xzf "$$(npm pack --silent $(AXE_PACKAGE))" --strip-components 1 package/axe.min.js
	touch $@
