package com.example.issuer

import org.springframework.jdbc.core.simple.JdbcClient
import org.springframework.stereotype.Service
import org.springframework.transaction.PlatformTransactionManager
import org.springframework.transaction.support.TransactionTemplate
import twbilling.client.models.Decision
import java.util.UUID

data class Credential(val organizationId: String, val id: UUID, val subject: String)

sealed interface Outcome {
    data object Issued : Outcome

    data class IssuedBefore(val subject: String) : Outcome

    data class Blocked(val decision: Decision) : Outcome
}

@Service
class Issuer(private val gate: Gate, private val jdbc: JdbcClient, transactions: PlatformTransactionManager) {
    // The limit is exact as long as the transaction ends before the hold does.
    private val transaction = TransactionTemplate(transactions).apply { timeout = HOLD_SECONDS / 2 }

    fun issue(credential: Credential): Outcome {
        issuedBefore(credential)?.let { return it }

        // Outside the transaction, so that no connection is held while the sidecar is asked.
        val businessId = "urn:uuid:${credential.id}"
        val decision = gate.reserve(credential.organizationId, businessId)
        if (!decision.allowed) return Outcome.Blocked(decision)

        try {
            return transaction.execute { store(credential, businessId) }
        } catch (failure: RuntimeException) {
            gate.release(credential.organizationId, businessId)
            throw failure
        }
    }

    /** The row and its usage commit together or not at all. Recording the usage settles the hold. */
    private fun store(credential: Credential, businessId: String): Outcome {
        val inserted = jdbc
            .sql("INSERT INTO credentials (organization_id, id, subject) VALUES (?, ?, ?) ON CONFLICT DO NOTHING")
            .params(credential.organizationId, credential.id, credential.subject)
            .update()
        if (inserted == 0) return checkNotNull(issuedBefore(credential))

        val status = jdbc
            .sql("SELECT twbilling.record_usage(?, ?, 1, ?)")
            .params(credential.organizationId, ISSUED, businessId)
            .query(String::class.java)
            .single()
        check(status != "conflict") { "$businessId was recorded before with another quantity" }
        return Outcome.Issued
    }

    private fun issuedBefore(credential: Credential): Outcome? =
        jdbc.sql("SELECT subject FROM credentials WHERE organization_id = ? AND id = ?")
            .params(credential.organizationId, credential.id)
            .query { row, _ -> Outcome.IssuedBefore(row.getString("subject")) }
            .list()
            .singleOrNull()
}
