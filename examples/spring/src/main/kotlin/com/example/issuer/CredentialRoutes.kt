package com.example.issuer

import org.springframework.http.HttpHeaders
import org.springframework.http.HttpStatus
import org.springframework.http.ProblemDetail
import org.springframework.http.ResponseEntity
import org.springframework.web.bind.annotation.ExceptionHandler
import org.springframework.web.bind.annotation.PathVariable
import org.springframework.web.bind.annotation.PutMapping
import org.springframework.web.bind.annotation.RequestBody
import org.springframework.web.bind.annotation.RestController
import org.springframework.web.server.ResponseStatusException
import twbilling.client.models.Decision
import java.util.UUID

private val ORGANIZATION_ID = Regex("[A-Za-z0-9._-]{1,64}")
private val SUBJECT = Regex("\\P{Cc}{1,255}")

data class IssueRequest(val subject: String)

@RestController
class CredentialRoutes(private val issuer: Issuer) {
    /** The caller picks the id, so that a retry issues nothing twice. */
    @PutMapping("/organizations/{organizationId}/credentials/{id}")
    fun issue(
        @PathVariable("organizationId") organizationId: String,
        @PathVariable("id") id: UUID,
        @RequestBody request: IssueRequest,
    ): ResponseEntity<*> {
        if (!ORGANIZATION_ID.matches(organizationId)) {
            throw ResponseStatusException(HttpStatus.BAD_REQUEST, "The organization must be 1 to 64 of A-Z a-z 0-9 . _ -")
        }
        if (!SUBJECT.matches(request.subject)) {
            throw ResponseStatusException(HttpStatus.BAD_REQUEST, "The subject must be 1 to 255 printable characters.")
        }
        val credential = Credential(organizationId, id, request.subject)
        return when (val outcome = issuer.issue(credential)) {
            Outcome.Issued -> ResponseEntity.status(HttpStatus.CREATED).body(credential)
            is Outcome.Blocked -> ResponseEntity.status(HttpStatus.PAYMENT_REQUIRED).body(explain(outcome.decision))
            is Outcome.IssuedBefore ->
                if (outcome.subject == credential.subject) ResponseEntity.ok(credential)
                else throw ResponseStatusException(HttpStatus.CONFLICT, "That id was issued to another subject.")
        }
    }

    /** With no decision nothing is issued, so that a limit holds through an outage too. */
    @ExceptionHandler(BillingUnavailable::class)
    fun unavailable(): ResponseEntity<ProblemDetail> =
        ResponseEntity.status(HttpStatus.SERVICE_UNAVAILABLE)
            .header(HttpHeaders.RETRY_AFTER, "5")
            .body(ProblemDetail.forStatusAndDetail(HttpStatus.SERVICE_UNAVAILABLE, "Nothing was issued. Try again shortly."))

    private fun explain(decision: Decision): ProblemDetail {
        val advice = when {
            decision.reason == Decision.Reason.SUSPENDED -> "Pay the open invoice to continue."
            decision.reason == Decision.Reason.SPEND_CAP_REACHED -> "Raise the spend cap to continue."
            decision.upgradePlanCode != null -> "Upgrade to continue."
            else -> "Contact us to continue."
        }
        return ProblemDetail.forStatusAndDetail(HttpStatus.PAYMENT_REQUIRED, advice).apply {
            setProperty("reason", decision.reason?.value)
            setProperty("upgradePlanCode", decision.upgradePlanCode)
        }
    }
}
