package com.example.issuer

import org.springframework.boot.autoconfigure.SpringBootApplication
import org.springframework.boot.context.properties.ConfigurationProperties
import org.springframework.boot.context.properties.EnableConfigurationProperties
import org.springframework.boot.runApplication

/** Not a data class, whose toString would print the secrets. */
@ConfigurationProperties("twbilling")
class BillingSettings(val url: String, val serviceKey: String, val eventsSecret: String) {
    init {
        require(serviceKey.isNotBlank()) { "TWBILLING_SERVICE_KEY must be set" }
        require(eventsSecret.isNotBlank()) { "TWBILLING_EVENTS_SECRET must be set" }
    }
}

@SpringBootApplication(proxyBeanMethods = false)
@EnableConfigurationProperties(BillingSettings::class)
class IssuerApplication

fun main(args: Array<String>) {
    runApplication<IssuerApplication>(*args)
}
