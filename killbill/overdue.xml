<?xml version="1.0" encoding="UTF-8"?>
<overdueConfig>
  <accountOverdueStates>
    <initialReevaluationInterval>
      <unit>DAYS</unit>
      <number>1</number>
    </initialReevaluationInterval>
    <state name="TERMINATED">
      <condition>
        <timeSinceEarliestUnpaidInvoiceEqualsOrExceeds>
          <unit>DAYS</unit>
          <number>38</number>
        </timeSinceEarliestUnpaidInvoiceEqualsOrExceeds>
      </condition>
      <externalMessage>Terminated for an unpaid invoice</externalMessage>
      <blockChanges>false</blockChanges>
      <disableEntitlementAndChangesBlocked>false</disableEntitlementAndChangesBlocked>
      <subscriptionCancellationPolicy>NONE</subscriptionCancellationPolicy>
      <isClearState>false</isClearState>
      <autoReevaluationInterval>
        <unit>DAYS</unit>
        <number>1</number>
      </autoReevaluationInterval>
    </state>
    <state name="SUSPENDED">
      <condition>
        <timeSinceEarliestUnpaidInvoiceEqualsOrExceeds>
          <unit>DAYS</unit>
          <number>8</number>
        </timeSinceEarliestUnpaidInvoiceEqualsOrExceeds>
      </condition>
      <externalMessage>Suspended for an unpaid invoice</externalMessage>
      <blockChanges>false</blockChanges>
      <disableEntitlementAndChangesBlocked>false</disableEntitlementAndChangesBlocked>
      <subscriptionCancellationPolicy>NONE</subscriptionCancellationPolicy>
      <isClearState>false</isClearState>
      <autoReevaluationInterval>
        <unit>DAYS</unit>
        <number>1</number>
      </autoReevaluationInterval>
    </state>
    <state name="PAST_DUE">
      <condition>
        <timeSinceEarliestUnpaidInvoiceEqualsOrExceeds>
          <unit>DAYS</unit>
          <number>1</number>
        </timeSinceEarliestUnpaidInvoiceEqualsOrExceeds>
      </condition>
      <externalMessage>An invoice is past due</externalMessage>
      <blockChanges>false</blockChanges>
      <disableEntitlementAndChangesBlocked>false</disableEntitlementAndChangesBlocked>
      <subscriptionCancellationPolicy>NONE</subscriptionCancellationPolicy>
      <isClearState>false</isClearState>
      <autoReevaluationInterval>
        <unit>DAYS</unit>
        <number>1</number>
      </autoReevaluationInterval>
    </state>
  </accountOverdueStates>
</overdueConfig>
