# Keycloak with the provider built in, so that the tests need only start it.
MVN ?= mvn --batch-mode --quiet

.PHONY: keycloak-peer
keycloak-peer: .cache/keycloak/built

.cache/keycloak/fetched: test/peers/keycloak/pom.xml
	test/peers/install-packages
	rm -rf $(@D)
	$(MVN) -f $< dependency:copy -DoutputDirectory=$(abspath $(@D))
	tar -xzf $(@D)/*.tar.gz -C $(@D) --strip-components 1
	rm $(@D)/*.tar.gz
	touch $@

# The SSSD provider is left out because it probes the system's D-Bus.
.cache/keycloak/built: .cache/keycloak/fetched deploy/keycloak/pom.xml $(shell find deploy/keycloak/src -type f)
	$(MVN) -f deploy/keycloak/pom.xml package
	cp deploy/keycloak/target/resetguard-keycloak.jar $(@D)/providers/
	$(@D)/bin/kc.sh build --db dev-mem --spi-storage--sssd--enabled=false
	touch $@
