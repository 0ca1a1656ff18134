<?xml version="1.0" encoding="UTF-8"?>
<!-- Resolves the class path of Web3SdkPeer.java. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>amesh.interop</groupId>
  <artifactId>web3sdk-peer</artifactId>
  <version>0</version>
  <packaging>pom</packaging>

  <dependencies>
    <dependency>
      <groupId>org.fisco-bcos</groupId>
      <artifactId>web3sdk</artifactId>
      <version>2.6.5</version>
      <exclusions>
        <!-- It comes without the log4j that it needs. -->
        <exclusion>
          <groupId>org.slf4j</groupId>
          <artifactId>slf4j-log4j12</artifactId>
        </exclusion>
      </exclusions>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-simple</artifactId>
      <version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
