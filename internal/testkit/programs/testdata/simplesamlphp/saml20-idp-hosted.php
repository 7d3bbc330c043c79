<?php
$persistent = 'urn:oasis:names:tc:SAML:2.0:nameid-format:persistent';
// IDP_OPTIONS holds the settings that differ between tests, as JSON.
$options = json_decode(getenv('IDP_OPTIONS'), true);
if (isset($options['sso_bindings'])) {
    $options['SingleSignOnServiceBinding'] = $options['sso_bindings'];
}
$metadata[getenv('IDP_URL') . '/entity'] = $options + [
    'host' => '__DEFAULT__',
    'auth' => 'users',
    'privatekey' => 'idp.key',
    'certificate' => 'idp.crt',
    'sign.logout' => true,
    'validate.logout' => true,
    'NameIDFormat' => $persistent,
    'authproc' => [10 => [
        'class' => 'saml:AttributeNameID',
        'attribute' => 'uid',
        'Format' => $persistent,
        'NameQualifier' => true,
        'SPNameQualifier' => true,
    ]],
];
