package com.example.issuer

import com.standardwebhooks.Webhook
import com.standardwebhooks.exceptions.WebhookVerificationException
import jakarta.servlet.http.HttpServletRequest
import org.springframework.http.HttpStatus
import org.springframework.jdbc.core.simple.JdbcClient
import org.springframework.web.bind.annotation.GetMapping
import org.springframework.web.bind.annotation.PathVariable
import org.springframework.web.bind.annotation.PostMapping
import org.springframework.web.bind.annotation.ResponseStatus
import org.springframework.web.bind.annotation.RestController
import org.springframework.web.server.ResponseStatusException
import twbilling.client.infrastructure.Serializer
import twbilling.client.models.Subscription

private const val MAX_EVENT_BYTES = 64 * 1024
private val SIGNED_HEADERS = listOf("webhook-id", "webhook-timestamp", "webhook-signature")

data class Tier(val tier: String?, val status: String, val version: Int)

/** Each organization's tier, kept from the sidecar's signed events, so that reading it needs no call. */
@RestController
class Tiers(settings: BillingSettings, private val jdbc: JdbcClient) {
    private val webhook = Webhook(settings.eventsSecret)
    private val json = Serializer.jacksonObjectMapper

    @GetMapping("/organizations/{organizationId}/tier")
    fun read(@PathVariable("organizationId") organizationId: String): Tier =
        jdbc.sql("SELECT tier, status, version FROM tiers WHERE organization_id = ?")
            .param(organizationId)
            .query { row, _ -> Tier(row.getString("tier"), row.getString("status"), row.getInt("version")) }
            .list()
            .singleOrNull() ?: throw ResponseStatusException(HttpStatus.NOT_FOUND, "No event has named it yet.")

    /** Other types get a 2xx too, or the sidecar would send them for ever. */
    @PostMapping("/billing-events")
    @ResponseStatus(HttpStatus.NO_CONTENT)
    fun receive(request: HttpServletRequest) {
        val event = json.readTree(verifiedBody(request))
        if (event["type"].asString() == "subscription.updated") {
            val data = event["data"]
            keep(data["organizationId"].asString(), json.treeToValue(data["subscription"], Subscription::class.java))
        }
    }

    /** The signature covers the body as it was sent, so it is checked before any parsing. */
    private fun verifiedBody(request: HttpServletRequest): String {
        val bytes = request.inputStream.readNBytes(MAX_EVENT_BYTES + 1)
        if (bytes.size > MAX_EVENT_BYTES) {
            throw ResponseStatusException(HttpStatus.CONTENT_TOO_LARGE, "An event is at most $MAX_EVENT_BYTES bytes.")
        }
        val body = bytes.decodeToString()
        val headers = SIGNED_HEADERS.associateWith { listOfNotNull(request.getHeader(it)) }
        try {
            webhook.verify(body, headers)
        } catch (_: WebhookVerificationException) {
            throw ResponseStatusException(HttpStatus.UNAUTHORIZED, "The signature is missing, wrong or too old.")
        }
        return body
    }

    /** Events repeat and overtake each other. Comparing versions in the statement holds across replicas. */
    private fun keep(organizationId: String, subscription: Subscription) {
        jdbc.sql(
            """
            INSERT INTO tiers (organization_id, tier, status, version) VALUES (?, ?, ?, ?)
            ON CONFLICT (organization_id) DO UPDATE
            SET tier = excluded.tier, status = excluded.status, version = excluded.version
            WHERE tiers.version < excluded.version
            """,
        ).params(listOf(organizationId, subscription.tier, subscription.status.value, subscription.version)).update()
    }
}
