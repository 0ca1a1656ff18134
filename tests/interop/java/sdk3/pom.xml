<?xml version="1.0" encoding="UTF-8"?>
<!-- Resolves the class path of Sdk3Peer.java; choose the SDK with -Dsdk.version. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>amesh.interop</groupId>
  <artifactId>sdk3-peer</artifactId>
  <version>0</version>
  <packaging>pom</packaging>

  <properties>
    <sdk.version>3.8.0</sdk.version>
  </properties>

  <dependencies>
    <dependency>
      <groupId>org.fisco-bcos.java-sdk</groupId>
      <artifactId>fisco-bcos-java-sdk</artifactId>
      <version>${sdk.version}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-simple</artifactId>
      <version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
