# Keycloak with the resetguard provider. The build context is deploy/keycloak.
ARG KEYCLOAK_VERSION=26.7.3

FROM maven:3.9-eclipse-temurin-21 AS build
ARG KEYCLOAK_VERSION
WORKDIR /src
COPY pom.xml ./
COPY src src
RUN mvn --batch-mode --quiet -DskipTests -Dkeycloak.version=${KEYCLOAK_VERSION} package

FROM keycloak/keycloak:${KEYCLOAK_VERSION}
COPY --from=build /src/target/resetguard-keycloak.jar /opt/keycloak/providers/
COPY setup.sh /opt/keycloak/bin/resetguard-setup.sh
USER 1000
