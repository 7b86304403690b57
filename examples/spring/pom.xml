<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
         xsi:schemaLocation="http://maven.apache.org/POM/4.0.0 https://maven.apache.org/xsd/maven-4.0.0.xsd">
  <modelVersion>4.0.0</modelVersion>

  <parent>
    <groupId>org.springframework.boot</groupId>
    <artifactId>spring-boot-starter-parent</artifactId>
    <version>4.2.0</version>
    <relativePath/>
  </parent>

  <groupId>com.example</groupId>
  <artifactId>issuer</artifactId>
  <version>0.1.0</version>
  <description>Issues credentials, gated and metered by twbilling</description>

  <properties>
    <java.version>17</java.version>
    <kotlin.version>2.4.21</kotlin.version>
    <twbilling.openapi>${project.basedir}/../../openapi.json</twbilling.openapi>
    <twbilling.client>${project.build.directory}/generated-sources/twbilling</twbilling.client>
  </properties>

  <dependencies>
    <dependency>
      <groupId>org.springframework.boot</groupId>
      <artifactId>spring-boot-starter-webmvc</artifactId>
    </dependency>
    <dependency>
      <groupId>org.springframework.boot</groupId>
      <artifactId>spring-boot-starter-jdbc</artifactId>
    </dependency>
    <dependency>
      <groupId>org.postgresql</groupId>
      <artifactId>postgresql</artifactId>
      <scope>runtime</scope>
    </dependency>
    <dependency>
      <groupId>tools.jackson.module</groupId>
      <artifactId>jackson-module-kotlin</artifactId>
    </dependency>
    <dependency>
      <groupId>org.jetbrains.kotlin</groupId>
      <artifactId>kotlin-reflect</artifactId>
    </dependency>
    <dependency>
      <groupId>com.standardwebhooks</groupId>
      <artifactId>standardwebhooks</artifactId>
      <version>1.3.0</version>
    </dependency>
  </dependencies>

  <build>
    <finalName>issuer</finalName>
    <plugins>
      <plugin>
        <groupId>org.openapitools</groupId>
        <artifactId>openapi-generator-maven-plugin</artifactId>
        <version>7.27.0</version>
        <executions>
          <execution>
            <goals>
              <goal>generate</goal>
            </goals>
            <configuration>
              <inputSpec>${twbilling.openapi}</inputSpec>
              <output>${twbilling.client}</output>
              <cleanupOutput>true</cleanupOutput>
              <addCompileSourceRoot>false</addCompileSourceRoot>
              <generatorName>kotlin</generatorName>
              <library>jvm-spring-restclient</library>
              <packageName>twbilling.client</packageName>
              <!-- Only what the app uses. The generator's code for the operators' routes does not compile. -->
              <apisToGenerate>GateAndMeter</apisToGenerate>
              <modelsToGenerate>CheckRequest,ConsumeRequest,Decision,PendingChange,Problem,ReleaseRequest,ReserveRequest,Subscription,UsageEvent,UsageRequest,UsageResult,UsageResults</modelsToGenerate>
              <generateApiTests>false</generateApiTests>
              <generateModelTests>false</generateModelTests>
              <generateApiDocumentation>false</generateApiDocumentation>
              <generateModelDocumentation>false</generateModelDocumentation>
              <!-- Ids and quantities may be sent in two forms, and the generator makes an empty class of a union. -->
              <schemaMappings>
                <mapping>Organizationid=kotlin.String</mapping>
                <mapping>Quantity=java.math.BigDecimal</mapping>
                <mapping>CheckRequest_quantity=java.math.BigDecimal</mapping>
                <mapping>UsageEvent_1=twbilling.client.models.UsageEvent</mapping>
              </schemaMappings>
              <configOptions>
                <serializationLibrary>jackson</serializationLibrary>
                <useSpringBoot4>true</useSpringBoot4>
                <enumPropertyNaming>UPPERCASE</enumPropertyNaming>
              </configOptions>
            </configuration>
          </execution>
        </executions>
      </plugin>
      <plugin>
        <groupId>org.jetbrains.kotlin</groupId>
        <artifactId>kotlin-maven-plugin</artifactId>
        <configuration>
          <sourceDirs>
            <sourceDir>src/main/kotlin</sourceDir>
            <sourceDir>${twbilling.client}/src/main/kotlin</sourceDir>
          </sourceDirs>
        </configuration>
      </plugin>
      <plugin>
        <groupId>org.springframework.boot</groupId>
        <artifactId>spring-boot-maven-plugin</artifactId>
      </plugin>
    </plugins>
  </build>
</project>
