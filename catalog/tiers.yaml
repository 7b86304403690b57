# TrustWeave's plans. docs/catalog.md describes every key.
# TrustWeave has not set the values marked "example": replace them before charging anyone.
application: TrustWeave SaaS
currency: USD
billingCycle: anniversary
warnAt: 0.8
contactUrl: mailto:sales@example.com # example
dunning: {suspendAfterDays: 8, terminateAfterDays: 38}

meters:
  credential.issued: {unit: credential, label: credentials}
  credential.verified: {unit: verification, label: verifications}
  blockchain.tx: {unit: usd-cents, label: on-chain costs}
  did.created: {unit: did, label: DIDs}
  wallet.seat: {unit: seat, label: wallet seats, kind: gauge}

features: # all examples
  custom-branding: {label: Custom branding}
  sso: {label: Single sign-on}
  audit-export: {label: Audit log export}

plans:
  tw-free:
    name: Free
    description: For trying things out
    tier: FREE
    level: 1
    monthlyFee: "0.00"
    default: true
    quotas:
      credential.issued: {limit: 500}
      credential.verified: {limit: 2000}
      # At cost, under a small limit because nobody has promised to pay. The limit is an example.
      blockchain.tx: {limit: 500, unitPrice: "0.01"}
      did.created: {limit: 25} # example
      wallet.seat: {limit: 5} # example
    killbill: {product: trustweave-free, plan: trustweave-free-monthly, priceList: DEFAULT}

  tw-pro:
    name: Pro
    description: For teams in production
    tier: PRO
    level: 2
    monthlyFee: "99.00"
    trialDays: 14
    features: [custom-branding, sso] # example
    quotas:
      credential.issued: {limit: 50000, overagePrice: "0.002"} # example price
      credential.verified: {limit: 200000, overagePrice: "0.0005"} # example price
      # A trial is never charged, so its on-chain costs are capped. The cap is an example.
      blockchain.tx: {limit: unlimited, unitPrice: "0.01", trialLimit: 10000}
      did.created: {limit: 5000} # example
      wallet.seat: {limit: 1000} # example
    killbill: {product: trustweave-pro, plan: trustweave-pro-monthly, priceList: DEFAULT}

  tw-enterprise:
    name: Enterprise
    description: For issuers at scale
    tier: ENTERPRISE
    level: 3
    monthlyFee: "499.00"
    features: [custom-branding, sso, audit-export] # example
    quotas:
      credential.issued: {limit: 1000000, overagePrice: "0.001"} # example price
      credential.verified: {limit: 5000000, overagePrice: "0.0002"} # example price
      blockchain.tx: {limit: unlimited, unitPrice: "0.01"}
      did.created: {limit: unlimited} # example
      wallet.seat: {limit: unlimited} # example
    killbill: {product: trustweave-enterprise, plan: trustweave-enterprise-monthly, priceList: DEFAULT}
