<?xml version="1.0" encoding="UTF-8"?>
<!-- Fetches Keycloak for the integration tests: see ../keycloak.mk. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>resetguard</groupId>
  <artifactId>keycloak-peer</artifactId>
  <version>1</version>
  <packaging>pom</packaging>

  <build>
    <plugins>
      <plugin>
        <artifactId>maven-dependency-plugin</artifactId>
        <version>3.8.1</version>
        <configuration>
          <artifact>org.keycloak:keycloak-quarkus-dist:26.7.3:tar.gz</artifact>
        </configuration>
      </plugin>
    </plugins>
  </build>
</project>
