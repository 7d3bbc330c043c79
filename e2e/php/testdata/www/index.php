<?php
// A front controller. Like the common frameworks, it routes by the path that the client
// sent, with or without the script's name. It also ignores path parameters.
$path = rawurldecode(explode('?', $_SERVER['REQUEST_URI'])[0]);
$path = preg_replace(['#;[^/]*#', '#^/index\.php#'], '', $path);

function page(string $title): void
{
    $user = htmlspecialchars($_SERVER['HTTP_X_USER'] ?? 'nobody');
    echo "<!DOCTYPE html><title>$title</title><p>Confidential $title for $user</p>";
}

function event(): void
{
    echo "data: tick\n\n";
    flush();
}

switch ($path) {
    case '/admin/users':
        page('list of users');
        break;
    case '/orders':
        page('orders');
        break;
    case '/news':
        header('Cache-Control: public, max-age=600');
        page('news');
        break;
    case '/prices':
        header('Cache-Control: s-maxage=600');
        header('X-Accel-Expires: 600');
        page('prices');
        break;
    case '/events/chatty':
        header('Content-Type: text/event-stream');
        for (;; usleep(20000)) {
            event();
        }
    case '/events/silent':
        header('Content-Type: text/event-stream');
        event();
        sleep(3600);
        break;
    case '/complain':
        error_log('the app complains');
        echo $_SERVER['HTTP_X_SAML_JWT'] ?? $_SERVER['HTTP_X_WIKI_TOKEN'];
        break;
    case '/download':
        echo $_SERVER['HTTP_X_SAML_JWT'], "\n";
        for (;;) {
            echo str_repeat('x', 65536);
        }
    default:
        http_response_code(404);
        echo 'No such page';
}
