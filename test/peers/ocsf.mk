# The OCSF schema, and a validator for it, that test/responder holds alerts against.
OCSF_PACKAGES := ocsf-json-schema==1.2.0 jsonschema==4.26.0

.PHONY: ocsf-peer
ocsf-peer: .cache/ocsf/fetched

.cache/ocsf/fetched: test/peers/ocsf.mk
	test/peers/install-packages
	python3 -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check $(OCSF_PACKAGES)
	touch $@
